# ingress-nginx in front of examples/proxy's service, asking Attrium about each request.
# List the controller's addresses in enforcement.trusted_proxies.

apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: todo
  annotations:
    nginx.ingress.kubernetes.io/auth-url: http://attrium.default.svc.cluster.local:8180/forward-auth/ingress-nginx?nginx_host=$host
    # A name for each of upstream_attributes too. Without it, a client's own would pass. Attrium never answers with
    # X-Original-URL, so listing that removes a client's.
    nginx.ingress.kubernetes.io/auth-response-headers: X-Attrium-Subject,X-Attrium-Attribute-Email,X-Original-URL
    # Room for large attributes.
    nginx.ingress.kubernetes.io/proxy-buffer-size: 32k
    # For browser sign-in. It turns every 401 into a redirect, so leave it out for an API.
    nginx.ingress.kubernetes.io/auth-signin: https://$host/_attrium/sign-in
spec:
  ingressClassName: nginx
  rules:
    - host: todo.example.com
      http:
        paths:
          - {path: /, pathType: Prefix, backend: {service: {name: todo, port: {number: 3000}}}}
---
# For browser sign-in.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: todo-sign-in
  annotations:
    nginx.ingress.kubernetes.io/proxy-buffer-size: 32k
spec:
  ingressClassName: nginx
  rules:
    - host: todo.example.com
      http:
        paths:
          - {path: /_attrium/, pathType: Prefix, backend: {service: {name: attrium, port: {number: 8180}}}}
