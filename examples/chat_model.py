"""Score a local Hugging Face chat model. It needs `pip install transformers`."""

import torch
import typer
from transformers import AutoModelForCausalLM, AutoTokenizer

from subst_env import SubstEnv, TextWrapper, load_problem
from subst_env.solvers import evaluate, solve

# Openly licensed, with no gate and a long context, and small enough for a laptop: 8 GB.
MODEL = "Qwen/Qwen3-4B-Instruct-2507"


def main(
    model: str = MODEL,
    problem: str = "censored",
    horizon: int | None = None,
    episodes: int = 5,
    retries: int = 2,
    tokens: int = 512,
) -> None:
    """Play `model`, a name on the hub or a folder, with at most `tokens` in each reply."""
    shop = load_problem(problem)
    solution = solve(shop if horizon is None else shop.replace(horizon=horizon))
    env = TextWrapper(SubstEnv(solution.problem), retries)

    device = torch.accelerator.current_accelerator(check_available=True)
    tokenizer = AutoTokenizer.from_pretrained(model)
    network = AutoModelForCausalLM.from_pretrained(model).to(device or "cpu")

    def reply(messages: list[dict[str, str]]) -> str:
        prompt = tokenizer.apply_chat_template(
            messages, add_generation_prompt=True, return_dict=True, return_tensors="pt"
        ).to(network.device)
        output = network.generate(**prompt, max_new_tokens=tokens, do_sample=False)
        said = tokenizer.decode(output[0, prompt["input_ids"].shape[1] :], skip_special_tokens=True)
        print(f"{messages[-1]['content']}\n>>> {said}\n", flush=True)
        return said

    print(evaluate(reply, solution, episodes, env=env))


if __name__ == "__main__":
    typer.run(main)
