"""What the signals alone show: the states, and changes of scene."""
