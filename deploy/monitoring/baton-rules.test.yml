# For `promtool test rules`. The node "sick" must raise every alert, and "well" none.
rule_files: [baton-rules.yml]

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="baton", instance="sick"}', values: 0x30 }
      - { series: 'up{job="baton", instance="well"}', values: 1x30 }
      - { series: 'baton_gateway_reachable{instance="sick", family="ipv4"}', values: 1 0x29 }
      - { series: 'baton_gateway_reachable{instance="well", family="ipv6"}', values: 0x30 }
      - { series: 'baton_uplink_up{instance="sick", family="ipv4"}', values: 1 0x29 }
      - { series: 'baton_uplink_up{instance="well", family="ipv6"}', values: 0x30 }
      - { series: 'baton_interface_up{instance="sick", interface="mesh0"}', values: 0x30 }
      - { series: 'baton_interface_up{instance="well", interface="mesh0"}', values: 1x30 }
      - { series: 'baton_link_etx{instance="sick", neighbour="far"}', values: 5x30 }
      - { series: 'baton_link_etx{instance="well", neighbour="far"}', values: 5x30 }
      - { series: 'baton_link_etx{instance="well", neighbour="near"}', values: 1x30 }
      - { series: 'baton_links_lost_total{instance="sick"}', values: 0+2x30 }
      - { series: 'baton_links_lost_total{instance="well"}', values: 50x30 }
      - { series: 'baton_flows{instance="sick"}', values: 95x30 }
      - { series: 'baton_flows{instance="well"}', values: 50x30 }
      - { series: 'baton_flows_limit{instance="sick"}', values: 100x30 }
      - { series: 'baton_flows_limit{instance="well"}', values: 100x30 }
      - { series: 'baton_drops_total{instance="sick", reason="table_full"}', values: 0+1x30 }
      - { series: 'baton_drops_total{instance="sick", reason="rogue_router"}', values: 0+1x30 }
      - { series: 'baton_drops_total{instance="well", reason="not_for_gateway"}', values: 0+99x30 }
    promql_expr_test:
      - expr: count by (instance) (count by (instance, alertname) (ALERTS{alertstate="firing"}))
        eval_time: 25m
        exp_samples:
          - { labels: '{instance="sick"}', value: 9 }
