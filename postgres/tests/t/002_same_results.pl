# No setting changes what a scan returns, or on a warm pool how many buffers it counts.
use strict;
use warnings FATAL => 'all';
use FindBin;
use lib $FindBin::RealBin;
use Calico;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node('main', 'buffer_translation = hash');
create_items($node, 8000);
sql(
	$node, q{
	CREATE INDEX ON items USING hnsw ((v::halfvec(48)) halfvec_cosine_ops) WITH (m = 40, ef_construction = 80) WHERE id < 2000;
	CREATE INDEX ON items USING hnsw ((v::sparsevec(48)) sparsevec_ip_ops) WITH (m = 2) WHERE id < 2000;
	CREATE INDEX ON items USING ivfflat (v vector_cosine_ops) WITH (lists = 10);
	VACUUM ANALYZE;});

my @queries = (
	nearest_of_many('i.v <-> q.v'),
	nearest_of_many('i.v <-> q.v', 'id % 20 = 0'),
	nearest_of_many('i.v::halfvec(48) <=> q.v::halfvec(48)', 'id < 2000'),
	nearest_of_many('i.v::sparsevec(48) <#> q.v::sparsevec(48)', 'id < 2000'),
	nearest_of_many('i.v <=> q.v'));
my $plan = 'SET enable_sort = off; SET hnsw.iterative_scan = relaxed_order;';

sub results { return sql($node, join(';', $plan, $_[0], @queries)); }

sub buffers
{
	my $explain = "EXPLAIN (ANALYZE, TIMING OFF, SUMMARY OFF) $queries[0]";
	my @counts = sql($node, "$plan $_[0]; $explain; $explain") =~ /Index Scan using graph.*?Buffers: ([^\n]*)/sg;
	return $counts[1] // die 'the index is not used';
}

sub restart_with
{
	$node->append_conf('postgresql.conf', join("\n", @_));
	$node->restart;
	return;
}

my ($results, $buffers) = (results(''), buffers(''));

restart_with('buffer_translation = array');
for my $mode (
	'', (map { "SET hnsw.prefetch = $_" } qw(off cpu io)), 'SET hnsw.optimistic_reads = off',
	'SET calico_path_cache = off; SET calico_lockfree_pin = off')
{
	is(results($mode), $results, "results with '$mode'");
	is(buffers($mode), $buffers, "buffers with '$mode'");
}
is(sql($node, 'SELECT optimistic_reads > optimistic_fallbacks FROM pg_stat_calico'), 't', 'reads were optimistic');

# Containers often forbid io_uring.
for my $method ('sync', 'worker', $ENV{CALICO_NO_IO_URING} ? () : 'io_uring')
{
	restart_with("io_method = $method", 'debug_io_direct = data',
		'max_connections = 5', 'max_wal_senders = 0', 'max_worker_processes = 0', 'autovacuum_worker_slots = 1',
		'shared_buffers = 8MB');
	is(results(''), $results, "results from disk with $method");
	is(sql($node, 'SELECT prefetch_reads > 0 FROM pg_stat_calico'), $method eq 'sync' ? 'f' : 't', "batching with $method");
}

restart_with('calico_slots = 3', 'calico_max_memory = 8kB');
is(results(''), $results, 'results with most pages in the overflow');
is(sql($node, 'SELECT overflow_entries > 0 AND entries > 0 FROM pg_stat_calico'), 't', 'both were in use');
ok(sql($node, 'SELECT check_translation()') > 0, 'translation is sound');

done_testing();
