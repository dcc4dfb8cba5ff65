"""The checks under "Can I trust this?", and the analyses behind them."""
