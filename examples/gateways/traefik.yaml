# Traefik in front of examples/proxy's service, asking Attrium about each request:
#   traefik --entrypoints.web.address=127.0.0.1:8084 --providers.file.filename=examples/gateways/traefik.yaml

http:
  routers:
    # For browser sign-in.
    sign-in:
      rule: PathPrefix(`/_attrium/`)
      service: attrium
    todo:
      rule: PathPrefix(`/`)
      middlewares: [attrium]
      service: todo
  middlewares:
    attrium:
      forwardAuth:
        address: http://127.0.0.1:8180/forward-auth
        trustForwardHeader: false
        authResponseHeadersRegex: ^X-Attrium-
  services:
    attrium:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:8180"}]
    todo:
      loadBalancer:
        servers: [{url: "http://127.0.0.1:3000"}]
