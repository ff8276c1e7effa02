<?xml version="1.0"?>
<!-- The statistics that are computed when there is no stats.config.xml. -->
<ringroad>
  <statistics>
    <destination>proxy.node.cache_total_hits</destination>
    <destination scope="cluster">proxy.cluster.cache_total_hits</destination>
    <expression>proxy.process.cache_total_hits</expression>
  </statistics>
  <statistics minimum="0" maximum="1">
    <destination>proxy.node.cache_hit_ratio</destination>
    <destination scope="cluster" operation="re-calculate">proxy.cluster.cache_hit_ratio</destination>
    <expression>proxy.process.cache_total_hits / proxy.process.cache_total_requests</expression>
  </statistics>
  <statistics minimum="0" maximum="1">
    <destination>proxy.node.cache_hit_mem_ratio</destination>
    <destination scope="cluster" operation="re-calculate">proxy.cluster.cache_hit_mem_ratio</destination>
    <expression>proxy.process.http.cache_hit_mem_fresh / proxy.process.cache_total_requests</expression>
  </statistics>
  <statistics minimum="0" maximum="1" interval="10">
    <destination>proxy.node.cache_hit_ratio_avg_10s</destination>
    <destination scope="cluster" operation="re-calculate">proxy.cluster.cache_hit_ratio_avg_10s</destination>
    <expression>#proxy.process.cache_total_hits / #proxy.process.cache_total_requests</expression>
  </statistics>
  <!-- The share of the clients' traffic that did not have to come from upstream. -->
  <statistics minimum="0" maximum="1">
    <destination>proxy.node.bandwidth_hit_ratio</destination>
    <destination scope="cluster" operation="re-calculate">proxy.cluster.bandwidth_hit_ratio</destination>
    <expression>
      ( proxy.process.user_agent_total_bytes - proxy.process.origin_server_total_bytes )
      / proxy.process.user_agent_total_bytes
    </expression>
  </statistics>
  <statistics minimum="0" interval="10">
    <destination>proxy.node.user_agent_xacts_per_second</destination>
    <destination scope="cluster">proxy.cluster.user_agent_xacts_per_second</destination>
    <expression>#proxy.process.http.completed_requests * $HRTIME_SECOND / _DIFFTIME</expression>
  </statistics>
  <!-- Megabits a second, to clients. -->
  <statistics minimum="0" interval="10">
    <destination>proxy.node.client_throughput_out</destination>
    <destination scope="cluster">proxy.cluster.client_throughput_out</destination>
    <expression>
      #proxy.process.http.user_agent_total_response_bytes * $BYTES_TO_MBIT_SCALE * $HRTIME_SECOND / _DIFFTIME
    </expression>
  </statistics>
</ringroad>
