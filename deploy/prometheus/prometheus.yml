# The rules and the dashboard expect this job's name.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: drawbridge
    static_configs:
      # The `metrics.listen` of each gateway.
      - targets: ["127.0.0.1:9445"]
