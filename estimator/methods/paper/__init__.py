"""The paper's estimators, and the baselines that it compares them with."""
