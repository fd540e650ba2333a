#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/eventfd.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <latch>
#include <thread>

#include "iouring/stop_signal.h"
#include "iouring/task_group.h"
#include "tests/iouring/ring_fixture.h"

namespace varve::test {
namespace {

using namespace std::chrono_literals;

class RingTest : public RingFixture {
 protected:
  void offload(std::function<void()> work) { ring->run(ring->offload(std::move(work))); }
};

Task<> read_nothing(Ring& ring, int file, int& done) {
  Ring::Operation operation(ring);
  const IoRequest request{IoRequest::Kind::read, file};
  const int result = co_await operation.run(request);
  if (result == 0) ++done;
}

Task<> count_on_workers(Ring& ring, int turns, int& total) {
  for (int turn = 0; turn < turns; ++turn) {
    int counted = 0;
    std::function<void()> work = [&counted] { counted = 1; };
    co_await ring.offload(std::move(work));
    total += counted;
  }
}

long times_this_thread_slept() {
  rusage usage{};
  getrusage(RUSAGE_THREAD, &usage);
  return usage.ru_nvcsw;
}

/// Makes one system call of this process fail, as a container's profile would.
void deny_system_call(unsigned number, unsigned error_number) {
  std::array<sock_filter, 4> rules{{BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
                                    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, number, 0, 1),
                                    BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | error_number),
                                    BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)}};
  const sock_fprog program{rules.size(), rules.data()};
  prctl(PR_SET_NO_NEW_PRIVS, 1UL, 0UL, 0UL, 0UL);
  prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program);
}

[[noreturn]] void create_ring_without(unsigned system_call, unsigned error_number,
                                      const char* backend) {
  deny_system_call(system_call, error_number);
  setenv("VARVE_BACKEND", backend, 1);  // NOLINT(concurrency-mt-unsafe): this is the only thread.
  const Result<std::unique_ptr<Ring>> ring = Ring::create();
  fmt::print(stderr, "{}\n",
             ring ? (*ring)->reason_for_fallback().value_or("") : ring.error().message);
  _exit(ring ? 0 : 1);
}

TEST(RingDeathTest, WithoutIoUringItFallsBackAndSaysWhy) {
  const auto works = ::testing::ExitedWithCode(0);
  EXPECT_EXIT(create_ring_without(SYS_io_uring_setup, EPERM, ""), works, "denied.*seccomp");
  EXPECT_EXIT(create_ring_without(SYS_io_uring_enter, EPERM, ""), works, "denied.*seccomp");
  EXPECT_EXIT(create_ring_without(SYS_io_uring_setup, ENOSYS, ""), works, "missing");
  EXPECT_EXIT(create_ring_without(SYS_io_uring_setup, ENOMEM, ""), works, "ulimit -l");
}

TEST(RingDeathTest, ABackendThatIsAskedForIsUsedOrRefused) {
  const auto failed = ::testing::ExitedWithCode(1);
  EXPECT_EXIT(create_ring_without(SYS_io_uring_setup, EPERM, "io_uring"), failed, "denied.*unset");
  EXPECT_EXIT(create_ring_without(SYS_io_uring_setup, EPERM, "uring"), failed, "io_uring or epoll");
  EXPECT_EXIT(create_ring_without(SYS_io_uring_setup, EPERM, "epoll"), ::testing::ExitedWithCode(0),
              "^\n$");
}

Task<> await_input(Ring::Operation& operation, int descriptor, std::optional<int>& result) {
  result = co_await operation.await_input(descriptor);
}

TEST_F(RingTest, ACancelledWaitLeavesNothingForTheNextDescriptorOfThatNumber) {
  Ring::Operation operation(*ring);
  TaskGroup group(*ring);
  for (const Duration before_cancel : {0ms, 5ms, 5ms}) {
    const varve::Descriptor bell(eventfd(0, EFD_CLOEXEC));
    std::optional<int> result;
    group.spawn(await_input(operation, bell.get(), result));
    if (before_cancel > 0ms) ring->run(ring->sleep(before_cancel));
    EXPECT_FALSE(result);
    operation.cancel();
    ring->run(group.join());
    EXPECT_EQ(result, -ECANCELED);

    group.spawn(await_input(operation, bell.get(), result));
    eventfd_write(bell.get(), 1);
    ring->run(group.join());
    EXPECT_GE(result, 0);
  }
}

TEST_F(RingTest, TakesMoreRequestsInOneTurnThanItsQueuesHold) {
  int done = 0;
  TaskGroup group(*ring);
  const varve::Descriptor file(open("/dev/null", O_RDONLY | O_CLOEXEC));
  for (int i = 0; i < 10'000; ++i) group.spawn(read_nothing(*ring, file.get(), done));
  ring->run(group.join());
  EXPECT_EQ(done, 10'000);
}

TEST_F(RingTest, SleepsWithoutWakingUp) {
  offload([] {});
  const long sleeps_before = times_this_thread_slept();
  const Instant start = ring->now();
  ring->run(ring->sleep(200ms));
  EXPECT_GE(ring->now() - start, 200ms);
  EXPECT_LE(times_this_thread_slept() - sleeps_before, 3);
}

TEST_F(RingTest, OffloadRunsElsewhereWithSignalsBlocked) {
  std::thread::id worker;
  sigset_t blocked;
  offload([&] {
    worker = std::this_thread::get_id();
    pthread_sigmask(SIG_BLOCK, nullptr, &blocked);
  });
  EXPECT_NE(worker, std::this_thread::get_id());
  EXPECT_EQ(sigismember(&blocked, SIGTERM), 1);
}

TEST_F(RingTest, OffloadedJobsRunSideBySide) {
  std::latch both_running(2);
  TaskGroup group(*ring);
  for (int i = 0; i < 2; ++i) group.spawn(ring->offload([&] { both_running.arrive_and_wait(); }));
  ring->run(group.join());
  EXPECT_TRUE(both_running.try_wait());
}

TEST_F(RingTest, NoWakeupFromAWorkerIsLost) {
  int total = 0;
  ring->run(count_on_workers(*ring, 2'000, total));
  TaskGroup group(*ring);
  for (int i = 0; i < 20; ++i) group.spawn(count_on_workers(*ring, 500, total));
  ring->run(group.join());
  EXPECT_EQ(total, 12'000);
}

TEST_F(RingTest, WorkersAreIoFlushersIfTheLoopMayBe) {
  const auto is_flusher = [] { return prctl(PR_GET_IO_FLUSHER, 0UL, 0UL, 0UL, 0UL); };
  // Asking needs the same capability as setting, and gives -1 without it.
  const int loop = is_flusher();
  int worker = 0;
  offload([&] { worker = is_flusher(); });
  EXPECT_NE(loop, 0);
  EXPECT_EQ(worker, loop);
}

TEST_F(RingTest, RandomNumbersDiffer) { EXPECT_NE(ring->random(), ring->random()); }

TEST_F(RingTest, StopSignalComesBeforeOrDuringTheWait) {
  const auto stop = must(StopSignal::create(*ring));
  ASSERT_EQ(raise(SIGINT), 0);
  EXPECT_EQ(ring->run(stop->wait()), SIGINT);
  ring->start_timer(ring->now() + 10ms, [] { EXPECT_EQ(raise(SIGTERM), 0); });
  EXPECT_EQ(ring->run(stop->wait()), SIGTERM);
}

TEST_F(RingTest, WaitForStopSignalCanBeCancelled) {
  const auto stop = must(StopSignal::create(*ring));
  ring->start_timer(ring->now() + 10ms, [&] { stop->cancel(); });
  EXPECT_EQ(ring->run(stop->wait()), 0);
}

}  // namespace
}  // namespace varve::test
