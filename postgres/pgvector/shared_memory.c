/*
 * Shared memory that needs no shared_preload_libraries
 *
 * A few bytes come from the spare room in the server's main segment, as
 * pgvector's own do. They hold the handles of the large segments, which are
 * created at their first use.
 *
 * The server's registry of named segments would not do. It cannot be asked
 * whether a segment exists without creating one, it needs room in /dev/shm
 * itself, and in some releases a name whose creation failed stays unusable.
 */
#include "postgres.h"

#include <sys/statvfs.h>

#include "miscadmin.h"
#include "shared_memory.h"
#include "storage/dsm.h"
#include "storage/shmem.h"
#include "utils/resowner.h"

SharedState *
GetSharedState(void)
{
	static SharedState * state;
	bool		found;

	if (state != NULL)
		return state;

	LWLockAcquire(AddinShmemInitLock, LW_EXCLUSIVE);
	state = ShmemInitStruct("pgvector Calico state 1", sizeof(SharedState), &found);
	if (!found)
	{
		pg_atomic_init_u32(&state->hints.handle, DSM_HANDLE_INVALID);
		pg_atomic_init_u32(&state->codes.handle, DSM_HANDLE_INVALID);
		LWLockInitialize(&state->codesLock, LWLockNewTrancheId());
		state->lastSerial = 0;
	}
	LWLockRelease(AddinShmemInitLock);

	LWLockRegisterTranche(state->codesLock.tranche, "HnswCodes");
	return state;
}

bool
SegmentExists(SharedSegment * segment)
{
	return pg_atomic_read_u32(&segment->handle) != DSM_HANDLE_INVALID;
}

/*
 * Map a segment that exists, for the life of this process
 */
CalicoMemory
AttachSegment(SharedSegment * segment)
{
	dsm_handle	handle = pg_atomic_read_membarrier_u32(&segment->handle);
	dsm_segment *mapping = dsm_find_mapping(handle);

	if (mapping == NULL)
		mapping = dsm_attach(handle);
	if (mapping == NULL)
		elog(ERROR, "could not map pgvector's shared memory");

	dsm_pin_mapping(mapping);
	return (CalicoMemory) {dsm_segment_address(mapping), segment->bytes};
}

/*
 * Returns false unless segments go to /dev/shm, and that has a limit
 */
static bool
MeasureDevShm(uint64 *size, uint64 *room)
{
	struct statvfs shm;

	if (dynamic_shared_memory_type != DSM_IMPL_POSIX || statvfs("/dev/shm", &shm) != 0 || shm.f_blocks == 0)
		return false;

	*size = (uint64) shm.f_blocks * shm.f_frsize;
	*room = (uint64) shm.f_bavail * shm.f_frsize;
	return true;
}

/*
 * The caller holds AddinShmemInitLock
 */
static void
CreateSegment(SharedSegment * segment, Size bytes)
{
	dsm_segment *mapping = dsm_create(bytes, 0);

	/* With min_dynamic_shared_memory, it may have been used before */
	memset(dsm_segment_address(mapping), 0, bytes);
	dsm_pin_segment(mapping);
	segment->bytes = bytes;
	pg_atomic_write_membarrier_u32(&segment->handle, dsm_segment_handle(mapping));
}

/*
 * Map a segment, which gets the given size if it is new. If the system refuses,
 * the reason goes to the server's log and the result's start is NULL.
 *
 * The server reports a refusal only as an error. That is caught here without a
 * subtransaction, whose end would cut off the progress report of an index build.
 * This is safe because a failed dsm_create() or dsm_attach() holds no lock, and
 * leaves nothing behind but a descriptor, which the resource owner frees.
 */
CalicoMemory
TryAttachOrCreateSegment(SharedSegment * segment, Size bytes)
{
	MemoryContext context = CurrentMemoryContext;
	ResourceOwner outer = CurrentResourceOwner;
	ResourceOwner owner = ResourceOwnerCreate(outer, "pgvector shared memory");
	volatile	CalicoMemory memory = {NULL, 0};
	ErrorData  *volatile refusal = NULL;
	uint32		holdoff;

	LWLockAcquire(AddinShmemInitLock, LW_EXCLUSIVE);
	holdoff = InterruptHoldoffCount;
	CurrentResourceOwner = owner;
	PG_TRY();
	{
		if (!SegmentExists(segment))
			CreateSegment(segment, bytes);
		memory = AttachSegment(segment);
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(context);
		refusal = CopyErrorData();
		FlushErrorState();

		/* An error resets this, and our lock still counts on it */
		InterruptHoldoffCount = holdoff;
	}
	PG_END_TRY();
	CurrentResourceOwner = outer;
	LWLockRelease(AddinShmemInitLock);

	ResourceOwnerRelease(owner, RESOURCE_RELEASE_BEFORE_LOCKS, false, false);
	ResourceOwnerRelease(owner, RESOURCE_RELEASE_LOCKS, false, false);
	ResourceOwnerRelease(owner, RESOURCE_RELEASE_AFTER_LOCKS, false, false);
	ResourceOwnerDelete(owner);

	if (refusal != NULL)
	{
		ereport(LOG, errmsg("pgvector goes on without %zu bytes of shared memory: %s", bytes, refusal->message));
		FreeErrorData(refusal);
	}
	return memory;
}

/*
 * Would so much be missed? A container's /dev/shm has 64 MB by default, and a
 * parallel build of an index counts on nearly all of that. A larger one may be
 * nearly full.
 */
bool
SharedMemoryIsScarce(Size bytes)
{
	uint64		size;
	uint64		room;

	return MeasureDevShm(&size, &room) && (size < 64 * 1024 * 1024 + 8 * (uint64) bytes || room < 2 * (uint64) bytes);
}
