/*
 * Calico's settings and counters. Both kinds of server know all of them, so
 * that one configuration suits either.
 */
#include "postgres.h"

#include "hnsw.h"
#include "miscadmin.h"
#include "settings.h"
#include "shared_memory.h"
#include "utils/guc.h"

bool		hnsw_hints = true;
bool		hnsw_optimistic_reads = true;
int			hnsw_prefetch = HNSW_PREFETCH_CPU | HNSW_PREFETCH_IO;
bool		hnsw_lookahead = true;
bool		hnsw_direct_kernel = true;
bool		hnsw_lean_search = true;
bool		hnsw_prefetch_rows = true;
bool		hnsw_codes = false;
int			hnsw_code_cache_size = 256;
int			hnsw_standby_code_lifetime = 600;

HnswCounters hnsw_counters;

static const struct config_enum_entry prefetch_options[] = {
	{"off", 0, false},
	{"cpu", HNSW_PREFETCH_CPU, false},
	{"io", HNSW_PREFETCH_IO, false},
	{"both", HNSW_PREFETCH_CPU | HNSW_PREFETCH_IO, false},
	{NULL, 0, false}
};

static const char *
ShowCounters(void)
{
	static char text[256];

	snprintf(text, sizeof(text),
			 "{\"hint_hits\": " UINT64_FORMAT ", \"hint_misses\": " UINT64_FORMAT
			 ", \"early_reads\": " UINT64_FORMAT ", \"kernel_rejects\": " UINT64_FORMAT
			 ", \"code_hits\": " UINT64_FORMAT ", \"code_misses\": " UINT64_FORMAT "}",
			 hnsw_counters.hintHits, hnsw_counters.hintMisses,
			 hnsw_counters.earlyReads, hnsw_counters.kernelRejects,
			 hnsw_counters.codeHits, hnsw_counters.codeMisses);
	return text;
}

static void
DefineSwitch(const char *name, bool *variable, const char *description)
{
	DefineCustomBoolVariable(name, description, NULL, variable, *variable, PGC_USERSET, 0, NULL, NULL, NULL);
}

void
HnswInitCalicoSettings(void)
{
	static char *unused;

	/* The main segment's spare room is taken now, since the lock table may use it up later */
	if (!process_shared_preload_libraries_in_progress)
		GetSharedState();

	DefineSwitch("hnsw.hints", &hnsw_hints, "Finds buffers through an array of hints, on a server that is not patched");
	DefineSwitch("hnsw.optimistic_reads", &hnsw_optimistic_reads, "Reads tuples without pinning or locking their pages, on a patched server");
	DefineSwitch("hnsw.lookahead", &hnsw_lookahead, "Reads the neighbors of the next candidate from disk before its turn");
	DefineSwitch("hnsw.direct_kernel", &hnsw_direct_kernel, "Rules out distant elements without the function manager");
	DefineSwitch("hnsw.lean_search", &hnsw_lean_search, "Searches with a cheaper visited set and cheaper heaps");
	DefineSwitch("hnsw.prefetch_rows", &hnsw_prefetch_rows, "Reads the next rows of a scan from disk together");
	DefineSwitch("hnsw.codes", &hnsw_codes, "Reads only the elements that cached codes show to be near");

	DefineCustomEnumVariable("hnsw.prefetch", "Sets what is prefetched for the neighbors of an element",
							 NULL, &hnsw_prefetch,
							 hnsw_prefetch, prefetch_options, PGC_USERSET, 0, NULL, NULL, NULL);

	DefineCustomIntVariable("hnsw.code_cache_size", "Sets the shared memory for codes",
							"Once codes have been used, a change needs a restart.", &hnsw_code_cache_size,
							hnsw_code_cache_size, 1, 65536, PGC_SIGHUP, GUC_UNIT_MB, NULL, NULL, NULL);

	DefineCustomIntVariable("hnsw.standby_code_lifetime", "Sets how long a standby trusts a code",
							NULL, &hnsw_standby_code_lifetime,
							hnsw_standby_code_lifetime, 1, 86400 * 365, PGC_SIGHUP, GUC_UNIT_S, NULL, NULL, NULL);

	DefineCustomStringVariable("hnsw.counters", "Shows what this connection's searches did, as JSON",
							   NULL, &unused,
							   "", PGC_INTERNAL, GUC_NO_SHOW_ALL | GUC_NOT_IN_SAMPLE | GUC_DISALLOW_IN_FILE, NULL, NULL, ShowCounters);
}
