"""The experiments of Urgaonkar et al. 2011, rerun through the same step and bill as any backtest."""
