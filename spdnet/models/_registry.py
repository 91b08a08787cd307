"""The models that the runner knows by name."""

from pkgutil import resolve_name

from spdnet._errors import unknown_name
from spdnet.models._own_network import own_network
from spdnet.models._spec import ModelSpec

# Named rather than imported, so that a run loads only the libraries of its own models.
MODELS = {
    "spdtransnet": "_spdtransnet:SPDTRANSNET",
    "spdtransnet-published": "_spdtransnet:PUBLISHED",
    "spdtransnet-plus": "_spdtransnet_plus:PLUS",
    "spdtransnet-preliminary": "_spdtransnet_preliminary:PRELIMINARY",
    "causal-transformer": "_causal_transformer:CAUSAL_TRANSFORMER",
    "simplecnn": "_simplecnn:SIMPLECNN",
    "logistic": "_logistic:LOGISTIC",
    "conformer": "_conformer:CONFORMER",
    "conv-lstm": "_conv_lstm:CONV_LSTM",
    "sleepvgg16": "_sleepvgg16:SLEEPVGG16",
    "deepsleepnet": "_deepsleepnet:DEEPSLEEPNET",
    "iitnet": "_iitnet:IITNET",
    "eegnet": "_eegnet:EEGNET",
    "shallowconvnet": "_shallowconvnet:SHALLOWCONVNET",
    "cnn-transformer": "_cnn_transformer:CNN_TRANSFORMER",
    "csp": "_csp:CSP_SPEC",
    "fbcsp": "_csp:FBCSP_SPEC",
    "spdnet": "_spdnet:SPDNET",
    "mdm": "_riemannian:MDM_SPEC",
    "fgmdm": "_riemannian:FGMDM_SPEC",
    "slow-potentials": "_slow_potentials:SLOW_POTENTIALS",
    "tangent": "_riemannian:TANGENT_SPEC",
}


def model_spec(name: str) -> ModelSpec:
    if ":" in name:
        return own_network(name)
    if name not in MODELS:
        raise unknown_name("model", name, MODELS)
    return resolve_name(f"spdnet.models.{MODELS[name]}")
