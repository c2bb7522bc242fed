"""How well a run did. Only this package may compare the center with the truth."""
