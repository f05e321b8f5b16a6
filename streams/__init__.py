"""Messages, the merge, and the two runtimes: Faust on Kafka, and embedded on SQLite."""
