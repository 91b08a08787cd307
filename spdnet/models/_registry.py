"""The models that the runner knows by name."""

from pkgutil import resolve_name

from spdnet._errors import unknown_name
from spdnet.models._own_estimator import own_estimator
from spdnet.models._own_network import is_network, own_network
from spdnet.models._spec import ModelSpec

# Named rather than imported, so that a run loads only the libraries of its own models.
MODELS = {
    "spdtransnet": "spd._presets:SPDTRANSNET",
    "spdtransnet-plain": "spd._spdtransnet_plain:PLAIN",
    "spdtransnet-published": "spd._presets:PUBLISHED",
    "spdtransnet-plus": "spd._spdtransnet_plus:PLUS",
    "spdtransnet-preliminary": "spd._presets:PRELIMINARY",
    "causal-transformer": "baselines._causal_transformer:CAUSAL_TRANSFORMER",
    "simplecnn": "baselines._convnets:SIMPLECNN",
    "logistic": "classical._linear:LOGISTIC",
    "conformer": "baselines._conformer:CONFORMER",
    "conv-lstm": "baselines._conformer:CONV_LSTM",
    "sleepvgg16": "baselines._sleepvgg16:SLEEPVGG16",
    "deepsleepnet": "baselines._deepsleepnet:DEEPSLEEPNET",
    "iitnet": "baselines._iitnet:IITNET",
    "eegnet": "baselines._convnets:EEGNET",
    "eegnet-ssvep": "baselines._convnets:EEGNET_SSVEP",
    "shallowconvnet": "baselines._convnets:SHALLOWCONVNET",
    "cnn-transformer": "baselines._cnn_transformer:CNN_TRANSFORMER",
    "csp": "classical._csp:CSP_SPEC",
    "fbcsp": "classical._csp:FBCSP_SPEC",
    "spdnet": "spd._spdnet:SPDNET",
    "tsmnet": "spd._tsmnet:TSMNET",
    "eegspdnet": "spd._eegspdnet:EEGSPDNET",
    "green": "spd._green:GREEN",
    "matt": "spd._matt:MATT",
    "phasespdnet": "spd._phase_spdnet:PHASESPDNET",
    "tensorcspnet": "spd._tensor_cspnet:TENSORCSPNET",
    "xdawn": "classical._xdawn:XDAWN",
    "mdm": "classical._riemannian:MDM_SPEC",
    "fgmdm": "classical._riemannian:FGMDM_SPEC",
    "slow-potentials": "classical._linear:SLOW_POTENTIALS",
    "tangent": "classical._riemannian:TANGENT_SPEC",
}


def model_spec(name: str) -> ModelSpec:
    if ":" in name:
        return own_network(name) if is_network(name) else own_estimator(name)
    if name not in MODELS:
        raise unknown_name("model", name, MODELS)
    return resolve_name(f"spdnet.models.{MODELS[name]}")
