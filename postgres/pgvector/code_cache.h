/*
 * Small codes of the vectors, cached in shared memory
 */
#ifndef CALICO_CODE_CACHE_H
#define CALICO_CODE_CACHE_H

#include "hnsw_reader.h"

/* One query's use of the cache */
typedef struct Codes
{
	CalicoCoder *coder;
	int			dim;
	bool		halves;
	uint32		now;
	uint32		deadline;		/* of the codes that it makes */
}			Codes;

extern Codes * OpenCodes(HnswReader * reader, Datum query);
extern void StorePageCodes(Codes * codes, Page page, BlockNumber blkno, OffsetNumber missed);

#endif
