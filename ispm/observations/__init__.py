"""The terms of the objective. Each predicts, scores, gives residuals and simulates."""
