"""transformers in float32, greedy, and made to give every token."""

import sys

import torch
import transformers

from . import serve


def main(folder: str, prompt: int, new: int, threads: int) -> None:
    torch.set_num_threads(threads)
    model = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)

    def answer() -> None:
        model.generate(
            torch.randint(100, 10_000, (1, prompt)), min_new_tokens=new, max_new_tokens=new, do_sample=False
        )

    serve(answer)


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
