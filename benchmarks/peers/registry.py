"""Each workload's peer."""

from collections.abc import Callable

from benchmarks.peers import baselines, grid_cnns, xu
from benchmarks.peers.base import Peer

PEERS: dict[str, Callable[[], Peer]] = {
    "densenet3d": xu.DenseNet,
    "densenet3d_scratch": xu.DenseNet,
    "densenet3d_frozen": xu.DenseNet,
    "densenet2d": lambda: xu.DenseNet(temporal=False),
    "cnn3d": xu.CNN3D,
    "cnn_baseline": xu.CNNBaseline,
    "cascade3d": grid_cnns.Cascade3D,
    "ads3d": grid_cnns.ADS3D,
    "eegnet": baselines.EEGNet,
    "shallownet": baselines.ShallowNet,
    "deepnet": baselines.DeepNet,
    "deepcnn": baselines.DeepCNN,
}
