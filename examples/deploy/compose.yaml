# examples/proxy in two containers, with the proxy at 127.0.0.1:8080:
#   docker compose --file examples/deploy/compose.yaml up --build

services:
  attrium:
    build:
      context: ../..
      dockerfile: examples/deploy/Dockerfile
    command: [serve, /project, --state, /state, --proxy-listen, "0.0.0.0:8080"]
    ports: ["127.0.0.1:8080:8080"]
    volumes:
      - ../proxy:/project:ro
      - state:/state
    # Requests in progress get 10 seconds.
    stop_grace_period: 15s

  # It listens on the loopback that it shares with Attrium, so there is no way around the proxy.
  todo:
    image: python:3.13-slim
    command: [python, /service.py]
    init: true
    network_mode: service:attrium
    volumes:
      - ../proxy/service.py:/service.py:ro

volumes:
  state:
