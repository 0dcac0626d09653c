"""Train a byte-level HND language model in plain PyTorch. The modules are also HND's float definition.

python examples/train_hnd.py corpus.txt my-model
gkr-hnd register my-model --name my-model
"""

import argparse
import json
import math
import shutil
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import nn

from gkr_hnd.pipeline.formats.sources import HND_TINY

CONFIG = {
    "model_type": "hnd",
    "hidden_size": 128,
    "num_attention_heads": 4,
    "intermediate_size": 512,
    "num_hidden_layers": 4,
    "rms_norm_eps": 1e-5,
    "attn_norm_eps": 1e-5,
    "vocab_size": 256,
    "max_position_embeddings": 128,
}
CONTEXT = CONFIG["max_position_embeddings"]


class Attention(nn.Module):
    def __init__(self, c):
        super().__init__()
        d = c["hidden_size"]
        self.heads, self.eps = c["num_attention_heads"], c["attn_norm_eps"]
        self.q, self.k, self.v, self.o = (nn.Linear(d, d, bias=False) for _ in range(4))

    def forward(self, x):
        q, k, v = (m(x).unflatten(-1, (self.heads, -1)).transpose(-2, -3) for m in (self.q, self.k, self.v))
        q, k = (t / (t.abs().sum(-1, keepdim=True) + self.eps) for t in (q, k))
        return self.o(((q @ k.mT).tril() @ v).transpose(-2, -3).flatten(-2))


class Mlp(nn.Module):
    def __init__(self, c):
        super().__init__()
        self.up = nn.Linear(c["hidden_size"], c["intermediate_size"], bias=False)
        self.down = nn.Linear(c["intermediate_size"], c["hidden_size"], bias=False)
        self.a, self.b = nn.Parameter(torch.tensor(0.25)), nn.Parameter(torch.tensor(0.5))

    def forward(self, x):
        g = self.up(x)
        return self.down(self.a * g * g + self.b * g)


class Block(nn.Module):
    def __init__(self, c):
        super().__init__()
        self.norm1, self.norm2 = (nn.RMSNorm(c["hidden_size"], c["rms_norm_eps"]) for _ in range(2))
        self.attn, self.mlp = Attention(c), Mlp(c)

    def forward(self, x):
        u = x + self.attn(self.norm1(x))
        return u + self.mlp(self.norm2(u))


class Hnd(nn.Module):
    def __init__(self, c):
        super().__init__()
        d = c["hidden_size"]
        self.tok_emb = nn.Embedding(c["vocab_size"], d)
        self.pos_emb = nn.Embedding(c["max_position_embeddings"], d)
        self.blocks = nn.Sequential(*(Block(c) for _ in range(c["num_hidden_layers"])))
        self.norm = nn.RMSNorm(d, c["rms_norm_eps"])
        self.lm_head = nn.Linear(d, c["vocab_size"], bias=False)
        for table in (self.tok_emb, self.pos_emb):
            nn.init.normal_(table.weight, std=0.1)

    def embed(self, tokens):
        return self.tok_emb(tokens) + self.pos_emb.weight[: tokens.shape[-1]]

    def forward(self, tokens):
        return self.lm_head(self.norm(self.blocks(self.embed(tokens))))


def loss_on(model, data, batch):
    starts = torch.randint(len(data) - CONTEXT - 1, (batch,))
    rows = torch.stack([data[i : i + CONTEXT + 1] for i in starts])
    return nn.functional.cross_entropy(model(rows[:, :-1]).flatten(0, 1), rows[:, 1:].flatten())


def train(corpus, steps):
    """On all but the corpus's last tenth, which is held out."""
    torch.manual_seed(0)
    torch.set_num_threads(1)
    data = torch.tensor(list(corpus))
    seen, held = data[: len(data) * 9 // 10], data[len(data) * 9 // 10 :]
    model = Hnd(CONFIG)
    matrices = [p for p in model.blocks.parameters() if p.ndim == 2]
    rest = [p for p in model.parameters() if all(p is not m for m in matrices)]
    optimisers = [
        torch.optim.Muon(matrices, 0.02, weight_decay=0.02),
        torch.optim.AdamW(rest, 5e-3, weight_decay=0.0),
    ]

    def ramp(step):
        return min((step + 1) / 100, 0.51 + 0.49 * math.cos(math.pi * step / steps))

    schedules = [torch.optim.lr_scheduler.LambdaLR(optimiser, ramp) for optimiser in optimisers]
    for step in range(steps):
        model.zero_grad()
        loss_on(model, seen, 16).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        for stepper in (*optimisers, *schedules):
            stepper.step()
        if step % 250 == 0 or step == steps - 1:
            with torch.no_grad():
                print(step, f"held-out loss {loss_on(model, held, 128):.3f} nats/byte", flush=True)
    return model


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("corpus", type=Path, help="any file; its bytes are the tokens")
    parser.add_argument("folder", type=Path, help="where to write the checkpoint")
    parser.add_argument("--steps", type=int, default=3500)
    given = parser.parse_args()
    least = 10 * (CONTEXT + 2)
    if not given.corpus.is_file() or given.corpus.stat().st_size < least:
        parser.error(f"the corpus must be a file of at least {least:,} bytes")
    if given.steps < 1:
        parser.error("--steps must be at least 1")
    given.folder.mkdir(parents=True, exist_ok=True)
    model = train(given.corpus.read_bytes(), given.steps)
    save_file({k: v.half() for k, v in model.state_dict().items()}, given.folder / "model.safetensors")
    (given.folder / "config.json").write_text(json.dumps(CONFIG, indent=2) + "\n")
    shutil.copyfile(HND_TINY / "tokenizer.json", given.folder / "tokenizer.json")  # byte b is token b


if __name__ == "__main__":
    main()
