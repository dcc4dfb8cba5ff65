"""The estimators that referees ask to see beside ours."""
