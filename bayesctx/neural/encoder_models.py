"""Running the encoder of Whisper, or a model of the wav2vec 2.0 family, on at most 30 seconds of samples."""

import numpy as np
import torch
import transformers
from torch import Tensor
from torch.nn import functional
from transformers.audio_utils import mel_filter_bank

from bayesctx.neural.extra import device_named, keep_freed_memory, working_type
from bayesctx.neural.options import DeviceOptions
from bayesctx.neural.pretrained import Pretrained

RATE = 16000
_WHISPER_WINDOW, _WHISPER_SHIFT = 400, 160
_WHISPER_RANGE = 8.0  # powers of ten below the loudest cell, at which its spectrogram is floored
_ROUND_LENGTH = 9600  # samples: each new shape of matrix is compiled afresh, so there should be few


class EncoderModel:
    """A frozen model, cut off after its layer `depth`."""

    def __init__(self, pretrained: Pretrained, depth: int, options: DeviceOptions) -> None:
        keep_freed_memory()
        self._device = device_named(options.device)
        self._dtype = working_type(options.precision, self._device)
        model = pretrained.load(transformers.AutoModel, {}, ("decoder.", "masked_spec_embed"))
        self._is_whisper, self._depth = model.config.model_type == "whisper", depth
        self._model = (model.encoder if self._is_whisper else model).to(self._device, self._dtype).eval()
        self._standardises = bool(pretrained.preprocessing().get("do_normalize", True))
        if self._is_whisper:
            sizes = 1 + _WHISPER_WINDOW // 2, model.config.num_mel_bins
            filters = mel_filter_bank(*sizes, 0.0, RATE / 2, RATE, norm="slaney", mel_scale="slaney")
            self._filters = torch.tensor(filters.T, dtype=torch.float32)
        else:  # one layer more, since the last one's output may be normalised where an inner one's is not
            del self._model.encoder.layers[depth + 1 :]

    @torch.inference_mode()
    def layers(self, samples: np.ndarray) -> list[Tensor]:
        """Samples from -1 to 1 -> the input of the first layer, then each layer's output, (vectors, width) each."""
        signal = torch.tensor(samples, dtype=torch.float32)
        if self._standardises and not self._is_whisper:
            signal = functional.layer_norm(signal, signal.shape, eps=1e-7)
        signal = functional.pad(signal, (0, -len(signal) % _ROUND_LENGTH))
        if self._is_whisper:
            return self._whisper_layers(signal)
        outputs = self._model(signal[None].to(self._device, self._dtype), output_hidden_states=True)
        return [each[0] for each in outputs.hidden_states[: self._depth + 1]]

    def encode(self, samples: np.ndarray, layers: tuple[int, ...]) -> np.ndarray:
        """The mean of some layers' outputs, each brought to one scale: (vectors, width) float32."""
        outputs = self.layers(samples)
        chosen = torch.stack([outputs[layer].float() for layer in layers])
        return functional.layer_norm(chosen, chosen.shape[-1:]).mean(0).cpu().numpy()

    def _whisper_layers(self, signal: Tensor) -> list[Tensor]:
        """Whisper's own forward pass insists on padding to 30 seconds, which would triple the work on sentences."""
        window, encoder = torch.hann_window(_WHISPER_WINDOW), self._model
        spectrum = torch.stft(signal, _WHISPER_WINDOW, _WHISPER_SHIFT, window=window, return_complex=True)[:, :-1]
        mel = (self._filters @ (spectrum.real**2 + spectrum.imag**2)).clamp(min=1e-10).log10()
        mel = ((mel.clamp(min=mel.max() - _WHISPER_RANGE) + 4) / 4).to(self._device, self._dtype)
        hidden = functional.gelu(encoder.conv2(functional.gelu(encoder.conv1(mel[None])))).transpose(1, 2)
        outputs = [hidden.contiguous() + encoder.embed_positions.weight[: hidden.shape[1]]]
        for layer in encoder.layers[: self._depth]:
            result = layer(outputs[-1], None)
            outputs.append(result[0] if isinstance(result, tuple) else result)
        return [each[0] for each in outputs]
