def complaint(text: str) -> str:
    lines = [line.strip() for line in text.splitlines()]
    lines = [line for line in lines if line and not line.startswith("Failed in nopython")]
    found = " ".join(line for line in lines[:2] if not line.startswith(("File", "During")))
    return found[:400] or "Numba failed on it without a reason"
