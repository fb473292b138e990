# Scrapes Baton's nodes. The alert rules expect the job to be called "baton".
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - baton-rules.yml

scrape_configs:
  - job_name: baton
    static_configs:
      # One monitor.listen for each node.
      - targets: ["127.0.0.1:9477"]
