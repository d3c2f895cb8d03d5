# Scans beside inserts, vacuum, eviction, cancels and churning slots.
use strict;
use warnings FATAL => 'all';
use FindBin;
use lib $FindBin::RealBin;
use Calico;
use PostgreSQL::Test::Utils;
use Test::More;

my $node = start_node(
	'main', q{
	shared_buffers = 8MB
	max_connections = 12
	max_wal_senders = 0
	max_worker_processes = 0
	autovacuum_worker_slots = 1
	debug_io_direct = data
	calico_slots = 48
	bgwriter_delay = 10ms});
create_items($node, 15000);
sql($node, 'CREATE EXTENSION pg_buffercache; CREATE EXTENSION amcheck');

my @clients = start_load(
	$node, 15,
	'SELECT checked_search()',
	'SET hnsw.lookahead = off; SELECT checked_search()',
	'INSERT INTO items (v) VALUES (random_vector())',
	'DELETE FROM items WHERE id = (SELECT random(1, 15000))' . ";\nVACUUM items",
	"SELECT pg_buffercache_evict(random(1, 1024)) FROM generate_series(1, 20);\n\\sleep 2 ms",
	"CREATE TABLE churn AS SELECT 1;\nDROP TABLE churn;\nSELECT check_translation()");

my $endless = 'DO $$ BEGIN LOOP PERFORM checked_search(); END LOOP; END $$;';
my (undef, undef, $errors) = $node->psql('postgres', "SET statement_timeout = 100;" . $endless x 100, on_error_stop => 0);
is(scalar(() = $errors =~ /due to statement timeout/g), 100, 'scans are canceled with reads in flight');
finish_load(@clients);

is(sql($node, 'SELECT optimistic_reads > 0 AND prefetch_reads > 0 FROM pg_stat_calico'), 't', 'the new paths ran');
ok($node->poll_query_until('postgres', 'SELECT sum(pinning_backends) = 0 FROM pg_buffercache'), 'no pin is left');
is(sql($node, "SELECT bt_index_check('items_pkey', true); SELECT * FROM verify_heapam('items')"), '', 'the data is sound');
unlike(slurp_file($node->logfile), qr/WARNING|TRAP/, 'nothing leaked');

done_testing();
