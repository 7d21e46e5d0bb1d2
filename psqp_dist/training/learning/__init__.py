"""What a rank holds in memory, and how it steps and measures. No file is involved."""
