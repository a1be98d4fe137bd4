"""What every optimizer shares: its problem, its checks, and the frame round its step."""
