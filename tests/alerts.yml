# For `promtool test rules`. Under `rack`, a node's figures come through its relayer's port.
rule_files: [../deploy/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'tamarack_node_damaged_shards_total{instance="m1-relayer", daemon="m1n3"}', values: 0 0 1 1}
      - {series: 'tamarack_node_damaged_shards_total{instance="r2n1"}', values: 0 0 1 1}
    alert_rule_test:
      - eval_time: 3m
        alertname: TamarackDiskRotting
        exp_alerts:
          - exp_labels: {severity: ticket, instance: m1-relayer, daemon: m1n3}
            exp_annotations: {summary: m1n3 found damaged shards. Check its disk.}
          - exp_labels: {severity: ticket, instance: r2n1}
            exp_annotations: {summary: r2n1 found damaged shards. Check its disk.}
