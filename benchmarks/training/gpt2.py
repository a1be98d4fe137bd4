"""DistilGPT2 from Hugging Face in Flax NNX, with LoRA on its last blocks."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from benchmarks import harness
from benchmarks.harness import sized

NAME = "distilbert/distilgpt2"
_BLOCKS, _HEADS, _EPSILON = sized(6, 2), 12, 1e-5


def encode(text: str) -> list[int]:
    if harness.leaves_out("DistilGPT2: it has random weights, and bytes for tokens"):
        return list(text.encode())
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    return Tokenizer.from_file(hf_hub_download(NAME, "tokenizer.json")).encode(text).ids


def _pretrained() -> dict[str, np.ndarray]:
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file

    stored = load_file(hf_hub_download(NAME, "model.safetensors"))
    return {name.removeprefix("transformer."): array for name, array in stored.items()}


def _random() -> dict[str, np.ndarray]:
    """With one feature for each head."""
    n, random = _HEADS, np.random.default_rng(0)
    block = dict.fromkeys(("attn.c_proj", "mlp.c_fc", "mlp.c_proj"), (n, n))
    block |= {"attn.c_attn": (n, 3 * n), "ln_1": (n,), "ln_2": (n,)}
    shapes = {f"h.{k}.{part}": shape for k in range(_BLOCKS) for part, shape in block.items()}
    shapes |= {"wte": (256, n), "wpe": (256, n), "ln_f": (n,)}
    return {
        f"{name}.{kind}": random.standard_normal(size, np.float32)
        for name, shape in shapes.items()
        for kind, size in (("weight", shape), ("bias", shape[-1]))
    }


class Layer(nnx.Module):
    """A pretrained matrix or scale with its bias, and perhaps a low-rank change to be trained."""

    def __init__(self, weights: dict[str, Any], name: str, rank: int = 0, rngs: Any = None) -> None:
        self.weight = nnx.Variable(jnp.asarray(weights[f"{name}.weight"]))
        self.bias = nnx.Variable(jnp.asarray(weights[f"{name}.bias"]))
        shape = self.weight.shape
        self.lora = nnx.LoRA(shape[0], rank, shape[1], rngs=rngs) if rank else None

    def __call__(self, x: jax.Array, tuned: bool = False) -> jax.Array:
        if self.weight.ndim == 1:
            return jax.nn.standardize(x, epsilon=_EPSILON) * self.weight[...] + self.bias[...]
        y = x @ self.weight[...] + self.bias[...]
        return y + self.lora(x) if tuned and self.lora is not None else y


class Block(nnx.Module):
    def __init__(self, weights: dict[str, Any], name: str, rank: int, rngs: nnx.Rngs) -> None:
        self.norm1, self.norm2 = (Layer(weights, f"{name}.ln_{k}") for k in (1, 2))
        self.attend, self.mix, self.up, self.down = (
            Layer(weights, f"{name}.{part}", rank, rngs)
            for part in ("attn.c_attn", "attn.c_proj", "mlp.c_fc", "mlp.c_proj")
        )

    def __call__(self, x: jax.Array, tuned: bool) -> jax.Array:
        parts = jnp.split(self.attend(self.norm1(x), tuned), 3, axis=-1)
        heads = (part.reshape(*x.shape[:2], _HEADS, -1) for part in parts)
        x += self.mix(jax.nn.dot_product_attention(*heads, is_causal=True).reshape(x.shape), tuned)
        return x + self.down(jax.nn.gelu(self.up(self.norm2(x), tuned)), tuned)


class GPT2(nnx.Module):
    """Only the `nnx.LoRAParam`s of the last `tuned` blocks are parameters."""

    def __init__(self, rngs: nnx.Rngs, tuned: int = 2, rank: int = 8) -> None:
        weights = sized(_pretrained, _random)()
        self.words = nnx.Variable(jnp.asarray(weights["wte.weight"]))
        self.places = nnx.Variable(jnp.asarray(weights["wpe.weight"]))
        self.shared, self.norm = _BLOCKS - tuned, Layer(weights, "ln_f")
        self.blocks = nnx.List(
            Block(weights, f"h.{k}", rank * (k >= self.shared), rngs) for k in range(_BLOCKS)
        )

    def __call__(self, tokens: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The next tokens' log-probabilities: the tuned model's, and the original's."""
        start = self.words[tokens] + self.places[: tokens.shape[1]]
        for block in self.blocks[: self.shared]:
            start = block(start, False)

        def finish(tuned: bool) -> jax.Array:
            x = start
            for block in self.blocks[self.shared :]:
                x = block(x, tuned)
            return jax.nn.log_softmax(jnp.einsum("btd,vd->btv", self.norm(x), self.words[...]))

        return finish(True), finish(False)
