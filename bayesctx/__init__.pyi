from bayesctx.errors import BayesctxError as BayesctxError
from bayesctx.errors import InputError as InputError
from bayesctx.exchange.pretrained import System as System
from bayesctx.formats.spans import Span as Span
from bayesctx.system.outputs import Alignment as Alignment
from bayesctx.system.outputs import Hypothesis as Hypothesis
from bayesctx.system.outputs import Transcript as Transcript

__version__: str
