/*
 * Small codes of the vectors, cached in shared memory
 *
 * A scan that reads an element without a code encodes that whole page. Codes
 * only choose what is read, so a stale one can hide a row from an approximate
 * search, but never gives a wrong row or distance.
 *
 * A code goes stale when an insert takes the place of a vacuumed element. The
 * insert forgets it after writing the page, and scans store a page's codes
 * while they have it locked. Replay forgets nothing, so a standby's codes
 * expire.
 *
 * Codes are relative to a centre, which is taken from a sample. A directory
 * keeps each index's centre under a serial number that is never used again, and
 * that is all by which the codes know their index.
 */
#include "postgres.h"

#include <time.h>

#include "access/xlog.h"
#include "code_cache.h"
#include "common/pg_prng.h"
#include "halfutils.h"
#include "settings.h"
#include "shared_memory.h"
#include "varatt.h"

/* A centre is taken from this many pages. A smaller index needs no codes. */
#define SAMPLE_PAGES	32
#define SAMPLE_ROWS		(4 * SAMPLE_PAGES)
#define MAX_DIM			(HNSW_MAX_DIM * 2)
#define MAX_INDEXES		4096
#define MEGABYTE		((Size) 1024 * 1024)

/* The tablespace is left out, since a database may move away and back */
typedef struct IndexKey
{
	Oid			database;
	RelFileNumber file;
	Oid			oid;
	int32		dim;
}			IndexKey;

typedef struct IndexSlot
{
	IndexKey	key;
	uint64		serial;			/* 0 in the free slots, which come last */
	pg_atomic_uint32 lastUse;
}			IndexSlot;

static SharedState * shared;
static IndexSlot * slots;
static float (*centres)[MAX_DIM];
static int	slotCount;
static CalicoMemory cache;

static void
LayOut(CalicoMemory segment)
{
	shared = GetSharedState();
	slotCount = Min(segment.bytes / MEGABYTE + 7, MAX_INDEXES);
	slots = segment.start;
	centres = (void *) (slots + slotCount);
	cache.start = (void *) CACHELINEALIGN(centres + slotCount);
	cache.bytes = (char *) segment.start + segment.bytes - (char *) cache.start;
}

/*
 * Returns false if the system has no room for the cache. This process then asks
 * again only when the setting changes, or another process has created the cache.
 */
static bool
AttachOrCreateCache(void)
{
	static int	refusedSize;
	static bool refusedExisting;
	SharedSegment *segment = &GetSharedState()->codes;
	bool		exists = SegmentExists(segment);
	CalicoMemory memory;

	if (cache.start != NULL)
		return true;
	if (refusedSize == hnsw_code_cache_size && refusedExisting == exists)
		return false;

	memory = TryAttachOrCreateSegment(segment, hnsw_code_cache_size * MEGABYTE);
	if (memory.start == NULL)
	{
		refusedSize = hnsw_code_cache_size;
		refusedExisting = exists;
		ereport(WARNING,
				errcode(ERRCODE_OUT_OF_MEMORY),
				errmsg("searching without codes, since the system refused hnsw.code_cache_size of shared memory"),
				errhint("Lower that setting, or make room in /dev/shm and connect again."));
		return false;
	}

	LayOut(memory);
	return true;
}

static IndexKey
KeyOf(Relation index)
{
	return (IndexKey) {index->rd_locator.dbOid, index->rd_locator.relNumber, RelationGetRelid(index), TupleDescAttr(RelationGetDescr(index), 0)->atttypmod};
}

/* The caller holds the lock */
static IndexSlot *
FindSlot(IndexKey key)
{
	for (int i = 0; i < slotCount && slots[i].serial != 0; i++)
	{
		if (memcmp(&slots[i].key, &key, sizeof(key)) == 0)
			return &slots[i];
	}
	return NULL;
}

/*
 * Convert a value to floats, unless its dimension is another
 */
static bool
ToFloats(const void *value, int dim, bool halves, float *floats)
{
	const		Vector *vector = value;
	const		HalfVector *halfvec = value;

	if (VARATT_IS_EXTENDED(value) || VARSIZE(value) != (halves ? HALFVEC_SIZE(dim) : VECTOR_SIZE(dim)))
		return false;

	for (int i = 0; i < dim; i++)
		floats[i] = halves ? HalfToFloat4(halfvec->x[i]) : vector->x[i];
	return true;
}

/*
 * Convert the live elements of a locked page, and return their number
 */
static int
PageToFloats(Codes * codes, Page page, OffsetNumber *items, float *floats)
{
	int			count = 0;

	for (OffsetNumber offno = FirstOffsetNumber; offno <= PageGetMaxOffsetNumber(page); offno++)
	{
		HnswElementTuple etup = HnswElementOnPage(page, offno);

		/* Items 1 and 2 share a place in the cache, as do 3 and 4 */
		if (count > 0 && offno % 2 == 0 && items[count - 1] == offno - 1)
			continue;

		if (etup != NULL && (count + 1) * codes->dim <= BLCKSZ / 2 &&
			ToFloats(&etup->data, codes->dim, codes->halves, floats + count * codes->dim))
			items[count++] = offno;
	}
	return count;
}

static int
CompareFloats(const void *a, const void *b)
{
	return (*(const float *) a > *(const float *) b) - (*(const float *) a < *(const float *) b);
}

/*
 * The mean without the extremes, since one huge row would drag the centre away
 * from all others
 */
static float
TrimmedMean(float *values, int count)
{
	double		sum = 0;

	qsort(values, count, sizeof(float), CompareFloats);
	for (int i = count / 16; i < count - count / 16; i++)
		sum += values[i];
	return sum / Max(count - count / 16 * 2, 1);
}

static bool
SampleCentre(Codes * codes, HnswReader * reader, float *centre)
{
	BlockNumber blocks = RelationGetNumberOfBlocks(reader->index);
	ItemPointerData sample[SAMPLE_PAGES];
	OffsetNumber items[MaxOffsetNumber];
	float		floats[BLCKSZ / 2];
	float	   *columns;
	int			seen = 0;

	if (blocks <= SAMPLE_PAGES)
		return false;

	for (int i = 0; i < SAMPLE_PAGES; i++)
		ItemPointerSet(&sample[i], HNSW_HEAD_BLKNO + (uint64) i * (blocks - 1) / SAMPLE_PAGES, FirstOffsetNumber);
	ItemReaderPrefetch(&reader->items, sample, SAMPLE_PAGES);

	columns = palloc(codes->dim * SAMPLE_ROWS * sizeof(float));
	for (int i = 0; i < SAMPLE_PAGES; i++)
	{
		Buffer		buf = ItemReaderPin(&reader->items, ItemPointerGetBlockNumber(&sample[i]));
		int			count;

		LockBuffer(buf, BUFFER_LOCK_SHARE);
		count = PageToFloats(codes, BufferGetPage(buf), items, floats);
		UnlockReleaseBuffer(buf);

		for (int row = 0; row < Min(count, SAMPLE_ROWS / SAMPLE_PAGES); row++, seen++)
		{
			for (int d = 0; d < codes->dim; d++)
				columns[d * SAMPLE_ROWS + seen] = floats[row * codes->dim + d];
		}
	}
	ItemReaderFinish(&reader->items);

	for (int d = 0; d < codes->dim; d++)
		centre[d] = TrimmedMean(columns + d * SAMPLE_ROWS, seen);
	pfree(columns);
	return true;
}

/*
 * Copy an index's centre out of the directory, and return its serial number or
 * 0. If asked, the centre given takes the slot that was used longest ago.
 */
static uint64
LookUpCentre(IndexKey key, float *centre, uint32 now, bool add)
{
	IndexSlot  *slot;
	uint64		serial = 0;

	LWLockAcquire(&shared->codesLock, add ? LW_EXCLUSIVE : LW_SHARED);
	slot = FindSlot(key);
	if (slot == NULL && add)
	{
		slot = slots;
		for (int i = 1; i < slotCount; i++)
		{
			if (pg_atomic_read_u32(&slots[i].lastUse) < pg_atomic_read_u32(&slot->lastUse))
				slot = &slots[i];
		}
		slot->key = key;
		slot->serial = ++shared->lastSerial;
		memcpy(centres[slot - slots], centre, key.dim * sizeof(float));
	}
	if (slot != NULL)
	{
		serial = slot->serial;
		memcpy(centre, centres[slot - slots], key.dim * sizeof(float));
		if (pg_atomic_read_u32(&slot->lastUse) != now)
			pg_atomic_write_u32(&slot->lastUse, now);
	}
	LWLockRelease(&shared->codesLock);
	return serial;
}

/*
 * Returns NULL if the index or the query does not suit codes, or there is no
 * cache. The result lasts as long as the current memory context.
 */
Codes *
OpenCodes(HnswReader * reader, Datum query)
{
	IndexKey	key = KeyOf(reader->index);
	float		floats[MAX_DIM];
	float		centre[MAX_DIM];
	CalicoProbe probe = {floats, key.dim, reader->metric};
	Codes	   *codes;
	uint64		serial;

	if (reader->metric == CALICO_OTHER_METRIC || key.dim < 1 || key.dim > MAX_DIM ||
		DatumGetPointer(query) == NULL || !ToFloats(DatumGetPointer(query), key.dim, reader->halves, floats))
		return NULL;

	if (!AttachOrCreateCache())
		return NULL;

	codes = palloc(sizeof(Codes));
	*codes = (Codes) {.dim = key.dim,.halves = reader->halves,.now = time(NULL),.deadline = PG_UINT32_MAX};

	/* Chance keeps a standby's codes from expiring all at once */
	if (RecoveryInProgress())
		codes->deadline = codes->now + pg_prng_uint64_range(&pg_global_prng_state, (hnsw_standby_code_lifetime + 1) / 2, hnsw_standby_code_lifetime);

	serial = LookUpCentre(key, centre, codes->now, false);
	if (serial == 0 && SampleCentre(codes, reader, centre))
		serial = LookUpCentre(key, centre, codes->now, true);
	if (serial == 0)
		return NULL;

	codes->coder = calico_coder_new(palloc(calico_coder_size(key.dim)), cache, serial, &probe, centre);
	return codes;
}

/*
 * Encode a locked page, if that gives a code to the item that had none
 */
void
StorePageCodes(Codes * codes, Page page, BlockNumber blkno, OffsetNumber missed)
{
	OffsetNumber items[MaxOffsetNumber];
	float		floats[BLCKSZ / 2];
	int			count = PageToFloats(codes, page, items, floats);

	for (int i = 0; i < count; i++)
	{
		if (items[i] == missed)
			calico_store_codes(codes->coder, blkno, items, floats, count, codes->deadline);
	}
}

/*
 * Call this after putting an element on a page. Whether this connection uses
 * codes does not matter, since others may.
 */
void
HnswForgetCode(Relation index, BlockNumber blkno, OffsetNumber offno)
{
	IndexSlot  *slot;

	if (RelationUsesLocalBuffers(index) || !SegmentExists(&GetSharedState()->codes))
		return;
	if (cache.start == NULL)
		LayOut(AttachSegment(&GetSharedState()->codes));

	LWLockAcquire(&shared->codesLock, LW_SHARED);
	slot = FindSlot(KeyOf(index));
	if (slot != NULL)
		calico_forget_code(cache, slot->serial, slot->key.dim, blkno, offno);
	LWLockRelease(&shared->codesLock);
}
