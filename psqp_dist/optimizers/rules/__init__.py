"""The rules that turn a projected gradient into a move, each with its moments."""
