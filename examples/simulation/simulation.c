// A simulation whose steps are epochs. Four workers each compute a quarter of the cells, at their
// own pace, and spread them over three servers. A worker writes step N to epoch N without waiting
// for the others. A reader sees only snapshots, and so only whole steps. Kill any of these
// processes, or a server, and start it again: the run goes on from the last whole step.
//
//   simulation worker0 STEPS A B C    and the same for worker1, worker2 and worker3
//   simulation commit  STEPS A B C    makes a snapshot of each step that all workers have written
//   simulation read    STEPS A B C    verifies and prints the steps that it sees
//
// A, B and C are three servers, each by its store, its socket or its URI.

#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <varve/varve.h>

enum { kServers = 3, kWorkers = 4, kCells = 8191, kMaxLead = 8, kKeptSteps = 16 };

// One worker's cells on one server. The worker writes `step` last, when the cells are durable.
typedef struct {
  uint64_t cells[kCells];
  uint64_t step;
} Part;

typedef struct {
  varve_store* stores[kServers];
  varve_group* group;
  // The only disk that is open, so that a failure leaves nothing else to close.
  varve_disk* disk;
  uint64_t steps;
} Run;

#define TRY(call)                        \
  do {                                   \
    const varve_status tried = (call);   \
    if (tried != VARVE_OK) return tried; \
  } while (false)

// A cell's next state follows from its last one, so a worker cannot resume without that.
static uint64_t evolve(uint64_t cell, size_t place) { return (cell * 3 + place + 1) % 65521; }

static void advance(Part* part, size_t worker) {
  for (size_t i = 0; i < kCells; ++i) part->cells[i] = evolve(part->cells[i], i + worker);
  ++part->step;
}

// `kind` is '@' for a snapshot, and '+' for an open epoch.
static varve_status open_step(Run* run, size_t server, char kind, uint64_t step) {
  char name[32];
  (void)snprintf(name, sizeof name, "cells%c%" PRIu64, kind, step);
  varve_close(run->disk);
  return varve_open(run->stores[server], name, 0, &run->disk);
}

static varve_status last_whole_step(Run* run, uint64_t* step) {
  const varve_status status = varve_group_wait(run->group, 0, 0, step);
  return status == VARVE_TIMEOUT ? VARVE_OK : status;
}

static varve_status write_part(Run* run, size_t server, size_t worker, const Part* part) {
  const uint64_t place = worker * sizeof *part;
  TRY(open_step(run, server, '+', part->step));
  TRY(varve_write(run->disk, part->cells, sizeof part->cells, place));
  TRY(varve_sync(run->disk));
  TRY(varve_write(run->disk, &part->step, sizeof part->step, place + sizeof part->cells));
  return varve_sync(run->disk);
}

static varve_status work(Run* run, size_t worker) {
  static Part parts[kServers];
  memset(parts, 0, sizeof parts);
  uint64_t step = 0;
  TRY(last_whole_step(run, &step));
  for (size_t server = 0; server < kServers && step > 0; ++server) {
    TRY(open_step(run, server, '@', step));
    TRY(varve_read(run->disk, &parts[server], sizeof(Part), worker * sizeof(Part)));
    parts[server].step = step;
  }
  while (++step <= run->steps) {
    if (step > kMaxLead) TRY(varve_group_wait(run->group, step - kMaxLead - 1, -1, NULL));
    usleep((useconds_t)(worker * 5000));
    for (size_t server = 0; server < kServers; ++server) {
      advance(&parts[server], worker);
      // A closed epoch has this part already, from before the worker was killed.
      const varve_status status = write_part(run, server, worker, &parts[server]);
      if (status != VARVE_NOT_PERMITTED) TRY(status);
    }
  }
  return VARVE_OK;
}

static varve_status await_parts(Run* run, size_t server, uint64_t step) {
  TRY(open_step(run, server, '+', step));
  for (size_t worker = 0; worker < kWorkers;) {
    uint64_t written = 0;
    TRY(varve_read(run->disk, &written, sizeof written,
                   (worker + 1) * sizeof(Part) - sizeof written));
    if (written == step) {
      ++worker;
    } else {
      usleep(2000);
    }
  }
  return VARVE_OK;
}

static varve_status commit(Run* run) {
  uint64_t step = 0;
  TRY(varve_group_recover(run->group, &step));
  while (++step <= run->steps) {
    for (size_t server = 0; server < kServers; ++server) {
      // Only an interrupted commit closes an epoch, and that had found the step complete.
      const varve_status status = await_parts(run, server, step);
      if (status != VARVE_NOT_PERMITTED) TRY(status);
    }
    TRY(varve_group_commit(run->group, step, NULL, NULL));
    if (step > kKeptSteps) TRY(varve_group_slip(run->group, step - kKeptSteps));
  }
  return VARVE_OK;
}

static varve_status verify(Run* run) {
  static Part expected[kWorkers];
  static Part found[kWorkers];
  for (uint64_t step = expected[0].step > 0 ? expected[0].step - 1 : 0; step < run->steps;) {
    TRY(varve_group_wait(run->group, step, -1, &step));
    for (size_t worker = 0; worker < kWorkers; ++worker) {
      while (expected[worker].step < step) advance(&expected[worker], worker);
    }
    for (size_t server = 0; server < kServers; ++server) {
      TRY(open_step(run, server, '@', step));
      TRY(varve_read(run->disk, found, sizeof found, 0));
      for (size_t worker = 0; worker < kWorkers; ++worker) {
        if (memcmp(found[worker].cells, expected[worker].cells, sizeof found[0].cells) == 0)
          continue;
        printf("step %" PRIu64 " is torn\n", step);
        return VARVE_CORRUPT;
      }
    }
    printf("step %" PRIu64 " is whole\n", step);
    (void)fflush(stdout);
  }
  return VARVE_OK;
}

static varve_status play(Run* run, const char* role, const char* const* addresses) {
  const char* const names[kServers] = {"cells", "cells", "cells"};
  for (size_t server = 0; server < kServers; ++server) {
    TRY(varve_connect(addresses[server], 0, &run->stores[server]));
    const varve_status made =
        varve_create(run->stores[server], "cells", kWorkers * sizeof(Part), NULL, NULL);
    if (made != VARVE_EXISTS) TRY(made);
  }
  TRY(varve_group_open(addresses, names, kServers, 0, &run->group));
  if (strcmp(role, "commit") == 0) return commit(run);
  return strcmp(role, "read") == 0 ? verify(run) : work(run, (size_t)(role[6] - '0'));
}

static bool is_role(const char* word) {
  return strcmp(word, "commit") == 0 || strcmp(word, "read") == 0 ||
         (strlen(word) == 7 && strncmp(word, "worker", 6) == 0 && word[6] >= '0' &&
          word[6] < '0' + kWorkers);
}

int main(int count, char** words) {
  const uint64_t steps = count == 3 + kServers ? strtoull(words[2], NULL, 10) : 0;
  if (steps == 0 || !is_role(words[1])) {
    (void)fputs("usage: simulation worker0|worker1|worker2|worker3|commit|read STEPS A B C\n",
                stderr);
    return 2;
  }
  while (true) {
    Run run = {.steps = steps};
    const varve_status status = play(&run, words[1], (const char* const*)words + 3);
    varve_close(run.disk);
    varve_group_close(run.group);
    for (size_t server = 0; server < kServers; ++server) varve_disconnect(run.stores[server]);
    if (status == VARVE_OK) return 0;
    (void)fprintf(stderr, "%s: %s\n", words[1], varve_error());
    if (status == VARVE_CORRUPT || status == VARVE_INVALID) return 1;
    // A server may be on its way back.
    usleep(200000);
  }
}
