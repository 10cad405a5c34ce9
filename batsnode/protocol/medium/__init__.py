"""The links and the air that they share. Nothing here knows a transfer."""
