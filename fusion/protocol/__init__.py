"""What travels over MQTT, as docs/protocol.md states it: messages, topics and encodings."""
