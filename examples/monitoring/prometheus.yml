# For the fleet that `examples/fleet/run --watch` starts. The dashboard and the alerts go by these job names.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: attrium-authority
    static_configs:
      - targets: ["127.0.0.1:8180"]
  - job_name: attrium-sidecar
    static_configs:
      - targets: ["127.0.0.1:8181", "127.0.0.1:8182", "127.0.0.1:8183"]
