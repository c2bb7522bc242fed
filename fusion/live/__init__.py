"""The asyncio shell around the center: brokers and connections."""
