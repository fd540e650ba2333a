/* The C library of Varve, a versioning block store.
 *
 * A program connects to a running server, makes volumes, and reads and writes them at any epoch. It
 * closes, discards and compares epochs on one shard, or on a group of shards on several servers.
 * Data travels in compressed chunks with checksums, which the receiving side verifies.
 *
 * Each call that can fail returns VARVE_OK or another varve_status, and varve_error() then gives
 * the cause. The library never prints, never ends the process, and changes the handling of no
 * signal. Its own threads block all signals.
 *
 * Any thread may use any handle, and the calls on one handle take turns. Closing a handle must be
 * the last call on it. A child process must not use the handles of its parent. No call is a
 * cancellation point for pthread_cancel().
 *
 * An epoch of 0 and a null label stand for the default of the command. Unknown flags are refused.
 * Later releases add functions, flags and statuses, and add fields only at the end of a structure.
 *
 * Compile and link with the output of: pkg-config --cflags --libs varve
 */
#ifndef VARVE_VARVE_H
#define VARVE_VARVE_H

// NOLINTBEGIN(modernize-*,readability-identifier-naming,performance-enum-size)
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

/* How a call has ended. */
typedef enum varve_status {
  VARVE_OK = 0,
  VARVE_INVALID = 1,        // An argument makes no sense, or is past a limit.
  VARVE_NOT_FOUND = 2,      // There is no such volume, snapshot or path.
  VARVE_EXISTS = 3,         // The name or the label is taken.
  VARVE_BUSY = 4,           // Another client is in the way.
  VARVE_NOT_PERMITTED = 5,  // The epoch is closed, or the user lacks the right.
  VARVE_NO_SPACE = 6,       // The store is full, or the volume is at its quota.
  VARVE_IO = 7,             // A device failed, or the server cannot be reached.
  VARVE_CORRUPT = 8,        // Data did not pass its checksum.
  VARVE_UNSUPPORTED = 9,    // The server is too old for this.
  VARVE_DISCONNECTED =
      10,              // The server has gone, or stayed silent. The call may have taken effect.
  VARVE_TIMEOUT = 11,  // No commit came in time.
  VARVE_NO_MEMORY = 12
} varve_status;

/* Flags, which may be joined with |. Each function names those that it takes. */
enum {
  VARVE_FORCE = 1,       // As --force of the command with the same name.
  VARVE_READ_ONLY = 2,   // Open a disk only for reading.
  VARVE_FLUSH_ONLY = 4,  // Close the epoch, but make no snapshot.
  VARVE_SYNC = 8         // Make the snapshot at once, despite --min-snapshot-interval.
};

/* The handles: a server's store, one epoch of one volume, and shards on several servers. */
typedef struct varve_store varve_store;
typedef struct varve_disk varve_disk;
typedef struct varve_group varve_group;

/* Where a shard stands, and what a volume or a shard holds. */
typedef struct varve_info {
  uint64_t hce;              // The newest snapshot, or 0.
  uint64_t staging;          // The first open epoch.
  uint64_t last_intent_log;  // The last epoch beyond staging that has writes, or 0.
  uint64_t size_bytes;       // Of all the volumes together, like the next two.
  uint64_t logical_bytes;    // The data, without holes.
  uint64_t stored_bytes;     // The same after compression.
} varve_info;

/* A range in which two epochs of a volume differ. The name is valid only during the callback. */
typedef struct varve_change {
  const char* volume;
  size_t member;  // The position of the member in its group, or 0.
  uint64_t offset;
  uint64_t length;
  int is_zero;  // 1 if the range has become a hole.
} varve_change;

/* Takes one change, and returns 0 for the next or anything else to stop. It may call the library.
 */
typedef int (*varve_change_callback)(void* context, const varve_change* change);

/* Give the cause of the latest failure.
 *
 * The text is one line, and belongs to the calling thread. It is valid until that thread's next
 * call fails. It is empty if none has failed yet.
 */
const char* varve_error(void);

/* Give the release of the library, such as "0.1.0". */
const char* varve_version(void);

/* Connect to the server of a store.
 *
 * The address is an NBD URI without an export name, the path of the server's Unix socket, or the
 * path of the store's file or device. A call fails with VARVE_DISCONNECTED once the server has been
 * silent for timeout_ms, which may be from 500 to 1800000, or 0 for a minute. The next call on the
 * store connects again. On failure, *store is set to null.
 */
varve_status varve_connect(const char* address, uint32_t timeout_ms, varve_store** store);

/* Close a store's handle.
 *
 * The disks that were opened through it stay open. A null handle is ignored.
 */
void varve_disconnect(varve_store* store);

/* Make an empty volume.
 *
 * It joins or founds the named shard, or one of its own name if shard is null. The compression is a
 * mode such as "lz4" or "zstd:9". If it is null or "auto", this library chooses the codec for the
 * data, the processor and the link.
 */
varve_status varve_create(varve_store* store, const char* volume, uint64_t size_bytes,
                          const char* shard, const char* compression);

/* Make a volume that starts as a snapshot.
 *
 * The snapshot is named as in "disk@7" or "disk@nightly". The shard is as for varve_create().
 */
varve_status varve_clone(varve_store* store, const char* snapshot, const char* volume,
                         const char* shard);

/* Remove a volume.
 *
 * VARVE_FORCE disconnects its clients, and lets the last volume of a shard take the snapshots
 * along.
 */
varve_status varve_remove(varve_store* store, const char* volume, uint32_t flags);

/* Make the finished writes to a shard durable, whoever made them.
 *
 * The name is that of the shard or of one of its volumes, here and in the other calls on epochs.
 * The epoch is the last one whose writes must be durable. No epoch is closed.
 */
varve_status varve_flush(varve_store* store, const char* name, uint64_t epoch);

/* Close the epochs up to one, and keep that one as a snapshot.
 *
 * The default is the staging epoch. The snapshot has every write that was finished before the call.
 * Committing an epoch again does no harm. The flags are VARVE_FLUSH_ONLY and VARVE_SYNC. Unless
 * committed is null, it gets the number of the snapshot, or of the epoch that was only closed.
 */
varve_status varve_commit(varve_store* store, const char* name, uint64_t epoch, const char* label,
                          uint32_t flags, uint64_t* committed);

/* Discard an uncommitted epoch and all later ones.
 *
 * The default is everything that is not committed. The call fails with VARVE_BUSY while a disk of
 * those epochs is open, also in this program, unless VARVE_FORCE disconnects it.
 */
varve_status varve_abort(varve_store* store, const char* name, uint64_t epoch, uint32_t flags);

/* Drop the snapshots before an epoch.
 *
 * The newest snapshot and the protected ones stay.
 */
varve_status varve_slip(varve_store* store, const char* name, uint64_t epoch);

/* Discard everything uncommitted, and give staging the contents of a snapshot.
 *
 * The default is the newest snapshot. Later snapshots stay. VARVE_FORCE is as for varve_abort().
 */
varve_status varve_rollback(varve_store* store, const char* name, uint64_t epoch, uint32_t flags);

/* Describe a volume or a shard.
 *
 * The name may end in an epoch, as in "disk@7" or "disk+9". Pass sizeof *info as info_size. The
 * server first waits up to five seconds for its figures to become exact, so use varve_wait() to
 * follow the commits.
 */
varve_status varve_stat(varve_store* store, const char* name, varve_info* info, size_t info_size);

/* List the ranges in which an epoch of a volume differs from a snapshot.
 *
 * The names are as in "disk@7". The second may also be "disk" or "disk+9". The ranges ascend, and
 * are whole blocks of 512 bytes. Stopping early is no failure.
 */
varve_status varve_diff(varve_store* store, const char* from, const char* to,
                        varve_change_callback callback, void* context);

/* Wait until a shard has a snapshot that is later than an epoch.
 *
 * The call returns at once if there is one. Otherwise it fails with VARVE_TIMEOUT after timeout_ms,
 * or never if that is negative. In both cases, and unless newest is null, that gets the newest
 * snapshot, or 0. Other calls on the store have to wait up to a second meanwhile.
 */
varve_status varve_wait(varve_store* store, const char* name, uint64_t epoch, int timeout_ms,
                        uint64_t* newest);

/* Open an epoch of a volume, on a connection of its own.
 *
 * "disk" is the staging epoch, whichever that is, and "disk+9" is epoch 9 until that is closed.
 * "disk@7", "disk@nightly" and "disk@hce" are snapshots. The only flag is VARVE_READ_ONLY. Without
 * it, the call fails with VARVE_BUSY if another process has the volume exclusively. On failure,
 * *disk is set to null.
 *
 * A disk does not connect again, because the server may have lost the writes that were not flushed.
 * After VARVE_DISCONNECTED, close it and open it again.
 */
varve_status varve_open(varve_store* store, const char* name, uint32_t flags, varve_disk** disk);

/* Close a disk.
 *
 * This is no flush. Requests that were not finished may or may not take effect, and their buffers
 * are free again. A null handle is ignored.
 */
void varve_close(varve_disk* disk);

/* Give the size that a disk's volume had when it was opened, or 0 for a null handle. */
uint64_t varve_size(const varve_disk* disk);

/* Read bytes from a disk, at any offset and of any length.
 *
 * The chunks come as they are stored. The library verifies them and unpacks them.
 */
varve_status varve_read(varve_disk* disk, void* buffer, size_t length, uint64_t offset);

/* Write bytes to a disk, at any offset and of any length.
 *
 * On return the bytes are visible to all readers. They are durable after a flush or a commit. After
 * a failure, any part of them may have been written.
 */
varve_status varve_write(varve_disk* disk, const void* buffer, size_t length, uint64_t offset);

/* Make a range of a disk a hole, which reads as zeroes and takes no space. */
varve_status varve_zero(varve_disk* disk, uint64_t length, uint64_t offset);

/* Start to read from a disk.
 *
 * Pass *request to varve_finish(), and leave the buffer alone until that returns. Any number of
 * requests may be started. The library keeps up to 128 of them, or 8 MiB, on their way, and this
 * call waits while there are more. While the program does other work, a thread of the library moves
 * them on. Requests that overlap may take effect in any order.
 */
varve_status varve_start_read(varve_disk* disk, void* buffer, size_t length, uint64_t offset,
                              uint64_t* request);

/* Start to write to a disk.
 *
 * The rules of varve_start_read() apply. Long writes are compressed on all cores.
 */
varve_status varve_start_write(varve_disk* disk, const void* buffer, size_t length, uint64_t offset,
                               uint64_t* request);

/* Start to make a range of a disk a hole.
 *
 * The rules of varve_start_read() apply.
 */
varve_status varve_start_zero(varve_disk* disk, uint64_t length, uint64_t offset,
                              uint64_t* request);

/* Wait for a request, and give its outcome.
 *
 * Each request that was started must be finished once. They may be finished in any order.
 */
varve_status varve_finish(varve_disk* disk, uint64_t request);

/* Wait for all requests of a disk, and make its writes durable.
 *
 * The call fails if a write has failed that is yet to be finished. Unlike varve_flush(), it cannot
 * succeed if the server has been restarted since the writes.
 */
varve_status varve_sync(varve_disk* disk);

/* Connect to the members of a group.
 *
 * A member is a shard. Each has an address as for varve_connect(), and a name, which is that of the
 * shard or of one of its volumes. If names is null, each address must be a URI that has the name as
 * its export. A group has up to 64 members, and needs no setting up. The timeout is for a member
 * that is silent or busy, and 0 means ten seconds. On failure, *group is set to null.
 */
varve_status varve_group_open(const char* const* addresses, const char* const* names, size_t count,
                              uint32_t timeout_ms, varve_group** group);

/* Close a group's handle.
 *
 * A null handle is ignored.
 */
void varve_group_close(varve_group* group);

/* Do as varve_flush() on every member of a group. */
varve_status varve_group_flush(varve_group* group, uint64_t epoch);

/* Give all members of a group one snapshot, at one point in time.
 *
 * The default is the first epoch that is open on all members. Unless committed is null, it gets the
 * number of the snapshot.
 *
 * A commit, an abort, a slip and a rollback of a group each end up done on all members or on none.
 * If one is interrupted, then the next of them, or varve_group_recover(), finishes or cancels it.
 */
varve_status varve_group_commit(varve_group* group, uint64_t epoch, const char* label,
                                uint64_t* committed);

/* Do as varve_abort() on all members of a group, or on none. */
varve_status varve_group_abort(varve_group* group, uint64_t epoch, uint32_t flags);

/* Do as varve_slip() on all members of a group, or on none. */
varve_status varve_group_slip(varve_group* group, uint64_t epoch);

/* Do as varve_rollback() on all members of a group, or on none.
 *
 * The default is the last snapshot that the members made together. One that they did not make
 * together needs VARVE_FORCE.
 */
varve_status varve_group_rollback(varve_group* group, uint64_t epoch, uint32_t flags);

/* Finish or cancel a command of a group that was interrupted.
 *
 * Unlike "varve group recover", this never goes back to an earlier snapshot. Unless shared is null,
 * it gets the last snapshot that the members made together, or 0.
 */
varve_status varve_group_recover(varve_group* group, uint64_t* shared);

/* Describe the members of a group together.
 *
 * The field hce is the last snapshot that they made together. The other epochs are the highest of
 * any member, and the bytes are sums. Otherwise this is as varve_stat().
 */
varve_status varve_group_stat(varve_group* group, varve_info* info, size_t info_size);

/* List the ranges in which two epochs differ, on each member of a group.
 *
 * The first is a snapshot. The second is a snapshot too, or 0 for staging. A member that was named
 * by its shard gives the changes of all its volumes. Otherwise this is as varve_diff().
 */
varve_status varve_group_diff(varve_group* group, uint64_t from, uint64_t to,
                              varve_change_callback callback, void* context);

/* Wait until the members of a group share a snapshot that is later than an epoch.
 *
 * Only a snapshot that they made together counts, and only once all of them have it. Otherwise this
 * is as varve_wait().
 */
varve_status varve_group_wait(varve_group* group, uint64_t epoch, int timeout_ms, uint64_t* shared);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif
// NOLINTEND(modernize-*,readability-identifier-naming,performance-enum-size)

#endif
