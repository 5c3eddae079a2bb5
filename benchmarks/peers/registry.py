"""Each workload's peer."""

from collections.abc import Callable

from benchmarks.peers import baselines, grid_cnns, kobler, kothari, liu, successors, xu
from benchmarks.peers.base import Peer

PEERS: dict[str, Callable[[], Peer]] = {
    "densenet3d": xu.DenseNet,
    "densenet3d_scratch": xu.DenseNet,
    "densenet3d_frozen": xu.DenseNet,
    "densenet2d": lambda: xu.DenseNet(temporal=False),
    "densenet2d_frozen": lambda: xu.DenseNet(temporal=False),
    "cnn3d": xu.CNN3D,
    "cnn_baseline": xu.CNNBaseline,
    "cascade3d": grid_cnns.Cascade3D,
    "ads3d": grid_cnns.ADS3D,
    "eegnet": baselines.EEGNet,
    "shallownet": baselines.ShallowNet,
    "deepnet": baselines.DeepNet,
    "deepcnn": baselines.DeepCNN,
    "gadf_cnn2d": kothari.GADFCNN2D,
    "gadf_cnn3d": kothari.GADFCNN3D,
    "gadf_ae_forest": kothari.GADFAutoencoder,
    "gadf_ae_xgboost": kothari.GADFAutoencoder,
    "erp_relative": liu.ERPRelative,
    "erp_attended": liu.ERPAttended,
    "erp_multitask": liu.ERPMultitask,
    "mdfnet": successors.MDFNet,
    "swim": successors.SWIM,
    "tsmnet": kobler.TSMNet,
    "aadnet": successors.AADNet,
}
