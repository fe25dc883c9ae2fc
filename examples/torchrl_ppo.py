"""TorchRL: `GymEnv` for one environment, and PPO on the native vector environment."""

import gymnasium as gym
import torch
import typer
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torchrl.envs import GymEnv, GymWrapper, check_env_specs
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from subst_env import load_problem
from subst_env.solvers import evaluate, solve

ID = "subst_env:SubstEnv-v0"
ENVS = 128


def main(problem: str = "overstock", steps: int = 200_000) -> None:
    torch.set_num_threads(1)
    check_env_specs(GymEnv(ID, problem=problem))

    loaded = load_problem(problem)
    solution = solve(loaded)
    settings = {"problem": loaded, "reward": "scaled", "discounted": False}
    native = gym.make_vec(ID, ENVS, autoreset_mode="SameStep", **settings)  # not NextStep
    env = GymWrapper(native)
    env.set_seed(0)
    torch.manual_seed(0)

    inputs, outputs = native.single_observation_space.shape[0], native.single_action_space.shape[0]
    mean = MLP(inputs, outputs, num_cells=[64, 64])
    normal = torch.nn.Sequential(mean, AddStateIndependentNormalScale(outputs, init_value=-1.5))
    actor = ProbabilisticActor(
        TensorDictModule(normal, ["observation"], ["loc", "scale"]),
        in_keys=["loc", "scale"],
        distribution_class=IndependentNormal,
        return_log_prob=True,
        default_interaction_type="random",
    )
    critic = ValueOperator(MLP(inputs, 1, num_cells=[64, 64]))
    advantage = GAE(gamma=loaded.discount, lmbda=0.8, value_network=critic, average_gae=True)
    ppo = ClipPPOLoss(actor, critic, entropy_bonus=False)
    optimiser = torch.optim.Adam(ppo.parameters(), 1e-3)

    for _ in range(max(steps // (ENVS * loaded.horizon), 1)):
        with torch.no_grad():
            batch = advantage(env.rollout(loaded.horizon, actor)).reshape(-1)
        for _ in range(5):
            for rows in torch.randperm(len(batch)).split(512):
                losses = ppo(batch[rows])
                optimiser.zero_grad()
                (losses["loss_objective"] + losses["loss_critic"]).backward()
                optimiser.step()

    print(evaluate(lambda rows: mean(torch.as_tensor(rows)), solution, batched=True))


if __name__ == "__main__":
    typer.run(main)
