# The todo service of examples/proxy, behind the sidecar. From the top of the repository, add to `helm install`:
#   --values examples/deploy/chart/values-example.yaml --set-file sidecar.files.demo-keys=examples/proxy/demo/keys.json

example:
  enabled: true

sidecar:
  settings:
    proxy:
      upstream: http://127.0.0.1:3000
    enforcement:
      upstream_attributes: [email]
    # Anyone can read the tokens in examples/proxy/demo. Put your own issuer here, and leave out `jwks`.
    issuers:
      - {issuer: "https://login.example.com", audience: todo, jwks: demo-keys}
    routes:
      - {method: GET, path: /health, public: true}
      - {method: GET, path: /todos, action: can_read_todos}
      - {method: GET, path: /events, action: can_read_todos}
      - {method: POST, path: /todos, action: can_create_todo}
      - {method: DELETE, path: "/todos/{id}", action: can_delete_todo, resource: {type: todo, id: "{id}"}}
