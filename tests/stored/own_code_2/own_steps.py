def step(rate, count, rewards):
    return rate * rewards
