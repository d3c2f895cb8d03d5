/*
 * The functions of crates/pgvector. None of them waits or raises an error.
 */
#ifndef CALICO_LIBRARY_H
#define CALICO_LIBRARY_H

#include "storage/itemptr.h"

/* Shared memory that started as zeros, and is aligned to a cache line */
typedef struct CalicoMemory
{
	void	   *start;
	size_t		bytes;
}			CalicoMemory;

/* Hints from one file's blocks to numbers from 1 to most. 0 means none. */
typedef struct CalicoHints
{
	CalicoMemory memory;		/* its size is a power of two */
	uint64		key;			/* a hash of the file */
	uint32		most;
}			CalicoHints;

extern uint32 calico_hint_get(const CalicoHints * hints, BlockNumber blkno);
extern void calico_hint_set(const CalicoHints * hints, BlockNumber blkno, uint32 value);
extern void calico_hint_group(const CalicoHints * hints, const ItemPointerData *items, size_t count, int32 *values);

/* pgvector's distance for the last two is the negated inner product */
typedef enum CalicoMetric
{
	CALICO_OTHER_METRIC,
	CALICO_L2,
	CALICO_INNER_PRODUCT,
	CALICO_COSINE
}			CalicoMetric;

/* A vector to measure from. calico_aim() fills in the last field. */
typedef struct CalicoProbe
{
	const float *floats;
	size_t		dim;
	CalicoMetric metric;
	float		square;
}			CalicoProbe;

/* What pgvector's own function would return lies within this, unless it is NaN */
typedef struct CalicoRange
{
	float		low;
	float		high;
}			CalicoRange;

extern void calico_aim(CalicoProbe * probe);
extern CalicoRange calico_distance_range(const CalicoProbe * probe, const void *floats);

/* One query's use of the codes of the index with some serial number */
typedef struct CalicoCoder CalicoCoder;

/* A coder lives in the space that it is given, and allocates nothing else */
extern size_t calico_coder_size(size_t dim);
extern CalicoCoder * calico_coder_new(void *space, CalicoMemory cache, uint64 serial, const CalicoProbe * query, const float *centre);

/* An item without a code, or whose deadline is not after now, gets NaN */
extern void calico_estimate(const CalicoCoder * coder, const ItemPointerData *items, size_t count, uint32 now, float *estimates);
extern void calico_store_codes(const CalicoCoder * coder, BlockNumber blkno, const OffsetNumber *items, const float *vectors, size_t count, uint32 deadline);
extern void calico_forget_code(CalicoMemory cache, uint64 serial, size_t dim, BlockNumber blkno, OffsetNumber offno);

#endif
