/*
 * Shared memory that needs no shared_preload_libraries
 */
#ifndef CALICO_SHARED_MEMORY_H
#define CALICO_SHARED_MEMORY_H

#include "calico_library.h"
#include "port/atomics.h"
#include "storage/lwlock.h"

/* Dynamic shared memory that starts as zeros, and lasts until the server stops */
typedef struct SharedSegment
{
	pg_atomic_uint32 handle;	/* DSM_HANDLE_INVALID until it is created */
	Size		bytes;
}			SharedSegment;

/* This lies in the server's main segment, so reading it takes no room elsewhere */
typedef struct SharedState
{
	SharedSegment hints;
	SharedSegment codes;
	LWLock		codesLock;		/* for lastSerial, and the code cache's directory */
	uint64		lastSerial;
}			SharedState;

extern SharedState * GetSharedState(void);
extern bool SegmentExists(SharedSegment * segment);
extern CalicoMemory AttachSegment(SharedSegment * segment);
extern CalicoMemory TryAttachOrCreateSegment(SharedSegment * segment, Size bytes);
extern bool SharedMemoryIsScarce(Size bytes);

#endif
