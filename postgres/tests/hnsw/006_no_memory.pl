# A full /dev/shm costs only speed, and a refused allocation only its query.
use strict;
use warnings FATAL => 'all';
use FindBin;
use lib "$FindBin::RealBin/..";
use Calico;
use PostgreSQL::Test::Utils;
use Test::More;

my $faults = PostgreSQL::Test::Utils::tempdir() . '/faults.so';
system_or_bail('cc', '-shared', '-fPIC', '-o', $faults, "$FindBin::RealBin/faults.c", '-ldl');
$ENV{LD_PRELOAD} = $faults;

sub fault { return "SELECT FROM pg_ls_dir('/fault/$_[0]', true, false)"; }

my $node = start_node('main', "hnsw.code_cache_size = 1MB\nrestart_after_crash = off");
create_items($node, 1000);
my $query = nearest_of_many('i.v <-> q.v');
my $expected = sql($node, $query);

sub segments
{
	return scalar grep { m{/dev/shm/PostgreSQL} } split /\n/, sql($node, "$_[0]; SELECT pg_read_file('/proc/self/maps')");
}

for my $kind (qw(full filling))
{
	$node->restart;
	my $fault = fault($kind);
	is(sql($node, "$fault; $query"), $expected, "$kind: a search gives the same rows");
	cmp_ok(counters($node, "$fault; $query")->{hint_hits}, '>', 0, 'with private hints') unless is_patched($node);
	is( sql(
			$node, qq{$fault; CREATE TABLE more (v vector(48)); CREATE INDEX ON more USING hnsw (v vector_l2_ops);
			INSERT INTO more SELECT v FROM queries; DELETE FROM more; VACUUM more; DROP TABLE more; SELECT 'done'}),
		'done',
		'builds, inserts and vacuum work');

	my (undef, $rows, $messages) = $node->psql('postgres', "$fault; SET hnsw.codes = on; $query");
	is($rows, $expected, 'a search does without codes');
	is(scalar(() = $messages =~ /WARNING: .*hnsw\.code_cache_size/g), 1, 'and says so once');
	cmp_ok(counters($node, "SET hnsw.codes = on; $query")->{code_hits}, '>', 0, 'codes come once there is room, with no restart');
	cmp_ok(counters($node, "$fault; SET hnsw.codes = on; $query")->{code_hits}, '>', 0, 'and then need no more');
}

$node->restart;
is( segments('SET hnsw.hints = off; BEGIN; INSERT INTO items (v) VALUES (random_vector()); ROLLBACK'),
	segments('SET hnsw.hints = off'),
	'an insert takes no shared memory for codes that nobody uses');

# Each allocation of a search is refused in turn, until it has no more. The cache is empty at first, so it encodes too.
my $search = 'SELECT count(*) FROM (SELECT FROM items ORDER BY v <-> (SELECT v FROM queries LIMIT 1) LIMIT 10) s';
my $failures = 0;
for (my $nth = 1;; $nth++)
{
	my (undef, $rows, $messages) = $node->psql(
		'postgres',
		join(';', $search, 'SET hnsw.codes = on', fault("malloc/$nth"), $search, fault('pending'), "SELECT 'alive'"),
		on_error_stop => 0);
	like($rows, qr/alive\z/, "the connection outlives the refusal of allocation $nth") or last;
	$failures++ if $messages =~ /ERROR: +out of memory/;
	last if $messages =~ m{/fault/pending};
}
cmp_ok($failures, '>', 0, 'some of those queries failed');
cmp_ok(counters($node, "SET hnsw.codes = on; $query")->{code_hits}, '>', 0, 'and codes still work');

unlike(slurp_file($node->logfile), qr/TRAP|leak|not closed|terminated by signal/, 'nothing leaked or crashed');
done_testing();
