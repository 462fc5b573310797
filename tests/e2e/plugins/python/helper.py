def crash(name: str, pin: str) -> None:
    raise ValueError(f"cannot bear {name} with {pin}")
