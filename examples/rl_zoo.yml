# RL Zoo's PPO settings for any of the ids. See rl_zoo_ppo.py.
default:
  policy: MlpPolicy
  n_timesteps: 200000
  n_envs: 16
  n_steps: 128
  batch_size: 512
  learning_rate: lin_2e-3
  gamma: 0.95
  gae_lambda: 0.8
  policy_kwargs: "dict(log_std_init=-1.5)"
  env_kwargs: {reward: scaled, discounted: false}
