# Prometheus rules. They expect every daemon to be scraped under the job "tamarack".
groups:
  - name: tamarack
    rules:
      - alert: TamarackDataLost
        expr: max(tamarack_stripes{state="unrecoverable"}) > 0
        labels: {severity: page}
        annotations: {summary: "{{ $value }} stripes cannot be rebuilt. `tamarack status` names their objects."}
      - alert: TamarackUnavailable
        expr: min(tamarack_health{health="unavailable"}) == 1
        for: 1m
        labels: {severity: page}
        annotations: {summary: "Some data cannot be read. `tamarack status` says why."}
      - alert: TamarackNoLeader
        expr: max(tamarack_leader) == 0 or absent(tamarack_leader)
        for: 2m
        labels: {severity: page}
        annotations: {summary: "No coordinator is leading repair."}
      - alert: TamarackStripesAtRisk
        expr: max(tamarack_stripes{state="at_risk"}) > 0
        for: 5m
        labels: {severity: page}
        annotations: {summary: "{{ $value }} stripes might not survive the loss of another rack."}
      - alert: TamarackRepairStalled
        expr: max(tamarack_repair_pending_stripes) > 0 and max(rate(tamarack_repaired_stripes_total[15m])) == 0
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "Stripes are waiting and none is being repaired. Is a node down or full?"}
      - alert: TamarackNodeDown
        expr: max by (rack, node) (tamarack_cluster_node_up) == 0
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "Node {{ $labels.node }} is down."}
      - alert: TamarackNodeUnwell
        expr: max by (rack, node) (tamarack_cluster_node_complaining) == 1
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "Node {{ $labels.node }} cannot do all its work. `tamarack status` says why."}
      - alert: TamarackDeletionHeld
        expr: max(tamarack_held_stripes) > 0
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "{{ $value }} readable stripes belong to no object. Has metadata been lost?"}
      - alert: TamarackRelayerDown
        expr: max by (rack, relayer) (tamarack_cluster_relayer_up) == 0
        for: 2m
        labels: {severity: ticket}
        annotations: {summary: "Relayer {{ $labels.relayer }} is down."}
      - alert: TamarackCoordinatorDown
        expr: max by (coordinator) (tamarack_cluster_coordinator_up) == 0
        for: 2m
        labels: {severity: ticket}
        annotations: {summary: "Coordinator {{ $labels.coordinator }} is down."}
      - alert: TamarackMetadataCopyBehind
        expr: >-
          min by (coordinator) (tamarack_metadata_copy_lag_entries) > 1000
          or min by (coordinator) (tamarack_metadata_copy_up) == 0
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "The copy of the metadata on {{ $labels.coordinator }} is behind, or out of reach."}
      - alert: TamarackMetadataFull
        expr: max by (coordinator) (tamarack_metadata_copy_full) == 1
        for: 1m
        labels: {severity: page}
        annotations: {summary: "The disk of {{ $labels.coordinator }} is full, so puts are refused."}
      - alert: TamarackMetadataBackupBehind
        expr: min(tamarack_metadata_backup_lag_entries) > 10000
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "The metadata's backup on the nodes is behind. `tamarack status` says why."}
      - alert: TamarackNodeNearlyFull
        expr: max by (node) (tamarack_cluster_node_free_bytes / tamarack_cluster_node_capacity_bytes) < 0.1
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "Node {{ $labels.node }} has under 10% of its space free."}
      - alert: TamarackDiskRotting
        expr: increase(tamarack_node_damaged_shards_total[1h]) > 0
        labels: {severity: ticket}
        annotations: {summary: "{{ or $labels.daemon $labels.instance }} found damaged shards. Check its disk."}
      - alert: TamarackDateInDoubt
        expr: max(abs(tamarack_date_gap_seconds)) > 300
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "The machines' clocks have left the cluster's date. `tamarack status` says what to do."}
      - alert: TamarackCertificateDue
        expr: count(max by (holder, kind) (tamarack_certificate_renewal_timestamp_seconds) < time()) > 0
        for: 1h
        labels: {severity: ticket}
        annotations: {summary: "{{ $value }} certificates are due for renewal. `tamarack status` names them."}
      - alert: TamarackCertificateEnding
        expr: >-
          count(tamarack_certificate_expiry_timestamp_seconds < time() + 7 * 86400
          and tamarack_certificate_renewal_timestamp_seconds < time()) > 0
        for: 1h
        labels: {severity: page}
        annotations: {summary: "Certificates end within a week, and their daemons will then be refused. Renew them now."}
