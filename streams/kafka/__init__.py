"""The Kafka runtime: aiokafka to publish and consume, and Faust to run the stages."""
