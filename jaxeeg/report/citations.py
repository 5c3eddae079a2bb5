"""What a methods paragraph calls each model and dataset, with the work to cite for it."""

_XU = "Xu et al., ICASSP 2024, arXiv:2309.07690"
_SCHIRRMEISTER = "Schirrmeister et al., Human Brain Mapping 2017"
_KOTHARI = "Kothari et al. 2021, arXiv:2110.12503"
_LIU = "Liu et al., IEEE SMC 2019, arXiv:1905.01378"

MODELS = {
    "densenet3d": f"DenseNet-3D, bootstrapped from its 2D twin; {_XU}",
    "densenet3d_scratch": f"DenseNet-3D from random weights; {_XU}",
    "cnn3d": f"a one-layer CNN on the electrode grid; {_XU}",
    "cnn_baseline": f"a one-layer CNN across all electrodes; {_XU}",
    "cascade3d": "a cascade and parallel 3D CNN; Zhang et al., Neural Networks 2021",
    "ads3d": "an attention-based dual-stream 3D CNN; Ahn and Lee 2021, arXiv:2112.07148",
    "eegnet": "EEGNet; Lawhern et al., Journal of Neural Engineering 2018",
    "shallownet": f"the shallow ConvNet; {_SCHIRRMEISTER}",
    "deepnet": f"the deep ConvNet; {_SCHIRRMEISTER}",
    "deepcnn": "a 1D CNN; Fahimi et al., Journal of Neural Engineering 2019",
    "gadf_cnn2d": f"a 2D CNN on Gramian angular difference fields; {_KOTHARI}",
    "gadf_cnn3d": f"a 3D CNN on Gramian angular difference fields; {_KOTHARI}",
    "gadf_ae_forest": f"an autoencoder of Gramian angular fields, and a random forest; {_KOTHARI}",
    "gadf_ae_xgboost": f"an autoencoder of Gramian angular fields, and boosted trees; {_KOTHARI}",
    "erp_relative": f"a CNN for the stimulus's relative location; {_LIU}",
    "erp_attended": f"a CNN for the attended location; {_LIU}",
    "erp_multitask": f"a multi-task CNN for both locations; {_LIU}",
    "mdfnet": "MDFNet, a dense network on five bands of the electrode grid; xuxiran/MDFNet",
    "swim": "the short-window CNN of SWIM; Zhang et al., IEEE SLT 2024, arXiv:2409.19884",
    "tsmnet": "TSMNet, a network on covariances; Kobler et al., NeurIPS 2022",
    "aadnet": "AADNet, which correlates features of EEG and speech; Nguyen et al., IEEE TNSRE 2025",
    "ridge": "reconstruction of the speech envelope; O'Sullivan et al., Cerebral Cortex 2015",
    "cca": "canonical correlation of EEG and speech; de Cheveigne et al., NeuroImage 2018",
    "csp": "common spatial patterns and LDA; Ramoser et al., IEEE Trans. Rehabil. Eng. 2000",
    "fbcsp": "filter-bank common spatial patterns; Ang et al., IJCNN 2008",
    "riemann": "a linear model in the tangent space; Barachant et al., IEEE TBME 2012",
    "fbriemann": "a tangent space for each band; after Barachant et al., IEEE TBME 2012",
    "svm": "support-vector regression on band powers",
    "constant": "the training scores' median",
    "stimulus": "a regression on the stimulus alone",
    "location": "the stimulus's location alone",
}

DATASETS = {
    "kul": "the KUL dataset (Das, Francart and Bertrand, Zenodo record 4004271)",
    "dtu": "the DTU dataset (Fuglsang, Wong and Hjortkjaer 2018, Zenodo record 1199011)",
    "avgc": "the AV-GC-AAD dataset (Rotaru et al. 2024, Zenodo record 11058711)",
    "shin": "dataset B of Shin et al. 2018 (doi:10.14279/depositonce-5830.2)",
    "phyaat": "the PhyAAt dataset (Bajaj et al. 2020)",
    "eegmmidb": "PhysioNet's eegmmidb (Schalk et al. 2004, doi:10.13026/C28G6P)",
    "eegmat": "PhysioNet's EEGMAT (Zyma et al. 2019, doi:10.13026/C2JQ1P)",
    "muse_cueing": "NeuroTechX's Muse cueing recordings",
}
