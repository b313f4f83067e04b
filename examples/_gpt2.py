"""GPT-2 as a Flax module, with weights from the Hugging Face hub."""

import jax
import jax.numpy as jnp
from flax import linen as nn
from flax import traverse_util


class Block(nn.Module):
    heads: int

    @nn.compact
    def __call__(self, x):
        width = x.shape[-1]
        mixed = nn.Dense(3 * width, name="attn_c_attn")(nn.LayerNorm(1e-5, name="ln_1")(x))
        query, key, value = (part.reshape(len(x), self.heads, -1) for part in jnp.split(mixed, 3, axis=-1))
        attended = jax.nn.dot_product_attention(query, key, value, is_causal=True).reshape(x.shape)
        x += nn.Dense(width, name="attn_c_proj")(attended)
        hidden = nn.gelu(nn.Dense(4 * width, name="mlp_c_fc")(nn.LayerNorm(1e-5, name="ln_2")(x)))
        return x + nn.Dense(width, name="mlp_c_proj")(hidden)


class GPT2(nn.Module):
    """Next-token logits for one document. The defaults are DistilGPT2's."""

    vocabulary: int = 50257
    width: int = 768
    layers: int = 6
    heads: int = 12

    @nn.compact
    def __call__(self, tokens):
        words = nn.Embed(self.vocabulary, self.width, name="wte")
        x = words(tokens) + nn.Embed(1024, self.width, name="wpe")(jnp.arange(len(tokens)))
        for layer in range(self.layers):
            x = Block(self.heads, name=f"h_{layer}")(x)
        return words.attend(nn.LayerNorm(1e-5, name="ln_f")(x))


def pretrained(name):
    """The parameters, and a function from text to tokens. This needs the `language` extra."""
    from huggingface_hub import hf_hub_download
    from safetensors.numpy import load_file
    from tokenizers import Tokenizer

    params = {}
    for path, array in load_file(hf_hub_download(name, "model.safetensors")).items():
        *parts, kind = path.removeprefix("transformer.").split(".")
        if parts[-1] not in ("attn", "lm_head"):  # the causal mask, and a copy of the embedding
            modules = ("_".join(parts[:2]), "_".join(parts[2:])) if parts[0] == "h" else (parts[0],)
            weight = {"w": "embedding", "l": "scale"}.get(modules[-1][0], "kernel")
            params[*modules, weight if kind == "weight" else kind] = jnp.asarray(array)
    tokenizer = Tokenizer.from_file(hf_hub_download(name, "tokenizer.json")).compile()
    return {"params": traverse_util.unflatten_dict(params)}, lambda text: tokenizer.encode(text).ids
