/*
 * Translation on a server that is not patched
 *
 * An array in shared memory tells in which buffer a block was last seen.
 * ReadRecentBuffer() checks that against the buffer's tag as it pins, with no
 * hash and no partition lock. So a hint may be wrong or lost at any time, and
 * nothing ever has to invalidate one.
 *
 * The server has no buffer versions, so there are no optimistic reads.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "port/pg_bitutils.h"
#include "settings.h"
#include "shared_memory.h"
#include "translation.h"
#include "utils/memutils.h"

/* Where shared memory is scarce, each process learns hints of its own */
#define MAX_PRIVATE_BYTES (2 * 1024 * 1024)

static CalicoMemory memory;

static CalicoMemory
GetHintMemory(void)
{
	SharedSegment *segment = &GetSharedState()->hints;

	/* Two places of 8 bytes for each buffer, or up to twice that */
	Size		bytes = 16 * pg_nextpower2_size_t(NBuffers);

	if (SegmentExists(segment) || !SharedMemoryIsScarce(bytes))
	{
		CalicoMemory shared = TryAttachOrCreateSegment(segment, bytes);

		if (shared.start != NULL)
			return shared;
	}

	bytes = Min(bytes, MAX_PRIVATE_BYTES);
	return (CalicoMemory) {MemoryContextAllocAligned(TopMemoryContext, bytes, PG_CACHE_LINE_SIZE, MCXT_ALLOC_ZERO), bytes};
}

bool
TranslationInit(Translation * t)
{
	t->usable = hnsw_hints;
	t->optimistic = false;
	if (!t->usable)
		return true;

	if (memory.start == NULL)
		memory = GetHintMemory();

	t->hints.memory = memory;
	t->hints.key = hash_bytes_extended((const unsigned char *) &t->rel->rd_locator, sizeof(RelFileLocator), 0);
	t->hints.most = NBuffers;
	return true;
}

static inline bool
IsHint(uint32 hint)
{
	return hint >= 1 && hint <= (uint32) NBuffers;
}

void
TranslationGuess(Translation * t, const ItemPointerData *items, int count, Buffer *buffers)
{
	calico_hint_group(&t->hints, items, count, buffers);
	for (int i = 0; i < count; i++)
		buffers[i] = IsHint(buffers[i]) ? buffers[i] : InvalidBuffer;
}

Buffer
TranslationPin(Translation * t, BlockNumber blkno)
{
	uint32		hint;
	BufferDesc *desc;

	if (!t->usable)
		return InvalidBuffer;

	hint = calico_hint_get(&t->hints, blkno);
	if (!IsHint(hint) || !ReadRecentBuffer(t->rel->rd_locator, MAIN_FORKNUM, blkno, hint))
	{
		hnsw_counters.hintMisses++;
		return InvalidBuffer;
	}

	/*
	 * ReadRecentBuffer() leaves the usage count alone, so the clock sweep
	 * would take the hottest pages for unused ones.
	 */
	desc = GetBufferDescriptor(hint - 1);
	if (BUF_STATE_GET_USAGECOUNT(pg_atomic_read_u32(&desc->state)) < BM_MAX_USAGE_COUNT)
	{
		uint32		state = LockBufHdr(desc);

		UnlockBufHdr(desc, BUF_STATE_GET_USAGECOUNT(state) < BM_MAX_USAGE_COUNT ? state + BUF_USAGECOUNT_ONE : state);
	}

	CountBufferHit(t->rel);
	hnsw_counters.hintHits++;
	return hint;
}

void
TranslationLearn(Translation * t, BlockNumber blkno, Buffer buffer)
{
	if (t->usable)
		calico_hint_set(&t->hints, blkno, buffer);
}

const void *
TranslationView(Translation * t, BlockNumber blkno, OffsetNumber offno, Size *len)
{
	return NULL;
}

bool
TranslationValidate(Translation * t)
{
	return false;
}

void *
TranslationCopy(Translation * t, BlockNumber blkno, OffsetNumber offno, PGAlignedBlock *copy, Size *len)
{
	return NULL;
}
