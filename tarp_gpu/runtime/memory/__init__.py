"""What each engine holds in memory, array by array, and the refusal of what cannot fit."""
