groups:
  - name: baton
    rules:
      - alert: BatonNodeDown
        expr: up{job="baton"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. If its kernel still forwards, its clients cannot roam."

      # A family counts only if it worked within the last day, so that a mesh without IPv6 stays quiet.
      - alert: BatonNoGateway
        expr: baton_gateway_reachable == 0 and max_over_time(baton_gateway_reachable[1d]) == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} reaches no {{ $labels.family }} gateway."

      - alert: BatonUplinkDown
        expr: baton_uplink_up == 0 and max_over_time(baton_uplink_up[1d]) == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.family }} uplink of {{ $labels.instance }} is withdrawn; baton status says why."

      - alert: BatonInterfaceDown
        expr: baton_interface_up == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.interface }} on {{ $labels.instance }} is not in use; baton status says why."

      - alert: BatonPoorlyLinked
        expr: min by (instance) (baton_link_etx) > 3
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Even the best link of {{ $labels.instance }} needs over three transmissions for each packet."

      - alert: BatonLinksFlapping
        expr: increase(baton_links_lost_total[10m]) > 10
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} keeps losing links; baton watch link names them."

      - alert: BatonTableNearlyFull
        expr: baton_flows / baton_flows_limit > 0.9 or baton_client_entries / baton_client_entries_limit > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A table of {{ $labels.instance }} is over 90% full; raise limits.flows or limits.clients."

      - alert: BatonExhausted
        expr: >-
          rate(baton_drops_total{reason=~"nat_ports_exhausted|flow_table_full|table_full|no_free_address"}[5m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} turns clients or flows away: {{ $labels.reason }}."

      - alert: BatonStranger
        expr: rate(baton_drops_total{reason=~"bad_signature|rogue_dhcp|rogue_router"}[5m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} hears a node, DHCP server or router that does not belong: {{ $labels.reason }}."
