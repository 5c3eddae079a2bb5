"""From a dataset's published files to prepared trials."""
