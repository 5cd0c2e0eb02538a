"""Reading what users have saved: tables and model files."""

__all__: list[str] = []
