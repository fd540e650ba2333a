// `varve import` and `varve export` beside other clients, and when they do not get to finish.

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <csignal>
#include <filesystem>

#include "tests/nbd/tools/cli/image_test.h"

namespace varve::test {
namespace {

class InterruptedImageTest : public BothWaysTest {
 protected:
  /// Returns while the import is writing, and waits for the rest of its pipe.
  void start_import(const Arguments& arguments) {
    ::mkfifo(pipe_path.c_str(), 0600);
    importer.emplace(Arguments{varve_program(), "import", store} + arguments +
                     Arguments{pipe_path});
    feed.emplace(::open(pipe_path.c_str(), O_WRONLY | O_CLOEXEC), pipe_path);
    ASSERT_EQ(::write(feed->get(), data.data(), data.size()), data.size());
  }
  Outcome end_import(int signal) {
    importer->signal(signal);
    Outcome outcome = importer->wait();
    feed.reset();
    return outcome;
  }
  [[nodiscard]] bool is_incomplete(const std::string& name) const {
    return json("stat", {name}).at("volumes").at(0).at("incomplete");
  }

  /// More than a new volume starts with.
  std::string data = std::string(20 * kMiB, 'i');
  std::string image = scratch.path("image");
  std::string pipe_path = scratch.path("pipe");
  std::optional<Process> importer;
  std::optional<test::Descriptor> feed;
};

INSTANTIATE_TEST_SUITE_P(, InterruptedImageTest, ::testing::Values(Way::offline, Way::served),
                         BothWaysTest::name_of);

TEST_P(InterruptedImageTest, ASignalLeavesNoPartOfAnImageThatPassesForWhole) {
  for (const int signal : {SIGTERM, SIGHUP}) {
    start_import({"new"});
    EXPECT_TRUE(refused(end_import(signal), "the new volume was removed", 128 + signal));
    EXPECT_EQ(json("list").at("volumes").size(), 1);
  }
  start_import({"disk"});
  EXPECT_TRUE(refused(end_import(SIGTERM), "empty again", 128 + SIGTERM));
  EXPECT_EQ(read("disk", 0, 4), zeroes(4));
  EXPECT_FALSE(is_incomplete("disk"));

  write("disk", 0, "mine");
  start_import({"disk", "--force"});
  EXPECT_TRUE(refused(end_import(SIGTERM), "incomplete", 128 + SIGTERM));
  EXPECT_TRUE(is_incomplete("disk"));
}

TEST_P(InterruptedImageTest, AnImportThatFillsTheStoreLeavesAnEmptyVolumeAsItWas) {
  write_file(image, noise(32 * kMiB, 1));
  EXPECT_TRUE(refused(attempt("import", {"disk", image}), "empty again"));
  const Json after = json("stat", {"disk"});
  EXPECT_EQ(after.at("logical_bytes"), 0);
  EXPECT_EQ(after.at("size_bytes"), 8 * kMiB);
  EXPECT_FALSE(is_incomplete("disk"));
}

TEST_P(InterruptedImageTest, AKilledImportIsListedAsIncompleteUntilItIsRepeatedOrUndone) {
  write("disk", 0, "mine");
  text("commit", {"disk"});
  for (const std::string volume : {"disk", "new"}) {
    start_import({volume, "--force"});
    end_import(SIGKILL);
    EXPECT_TRUE(has_words(text("list"), volume + " is incomplete"));
    EXPECT_TRUE(has_words(text("stat", {volume}), volume + " is incomplete"));
  }
  behind_its_back([] {});
  EXPECT_EQ(json("list").at("volumes").at(1).at("incomplete"), true);
  EXPECT_TRUE(has_words(attempt("export", {"new", image}).err, "incomplete"));
  write_file(image, "whole");
  text("import", {"new", image, "--force"});
  EXPECT_FALSE(is_incomplete("new"));

  text("commit", {"disk"});
  varve_ok({"format", scratch.path("backup"), "--size", "64M"});
  EXPECT_TRUE(has_words(attempt("send", {"disk", scratch.path("backup")}).err,
                        "'disk' is incomplete in snapshot 2"));
  text("clone", {"disk@2", "clone"});
  text("rollback", {"disk", "--to", "1"});
  EXPECT_FALSE(is_incomplete("disk"));
  EXPECT_TRUE(is_incomplete("disk@2"));
  EXPECT_TRUE(is_incomplete("clone"));
  text("set", {"clone", "--mark-complete"});
  EXPECT_FALSE(is_incomplete("clone"));
}

TEST_P(InterruptedImageTest, ThinningSparesTheLastSnapshotFromBeforeAnUnfinishedImport) {
  text("commit", {"disk"});
  write("disk", 0, "mine");
  text("commit", {"disk"});
  text("set", {"disk", "--keep", "last=1"});
  start_import({"disk", "--force"});
  end_import(SIGKILL);
  text("commit", {"disk"});
  text("commit", {"disk"});
  EXPECT_EQ(snapshots(), (Json{2, 4}));

  text("rollback", {"disk", "--to", "2", "--force"});
  text("commit", {"disk"});
  EXPECT_EQ(snapshots(), Json::array({5}));
  EXPECT_EQ(read("disk", 0, 4), "mine");
}

class ImportBesideClientsTest : public InterruptedImageTest {};

INSTANTIATE_TEST_SUITE_P(, ImportBesideClientsTest, ::testing::Values(Way::served),
                         BothWaysTest::name_of);

TEST_P(ImportBesideClientsTest, NobodyElseWritesFromItsStartToItsEnd) {
  write_file(image, "image");
  text("commit", {"disk"});
  NbdClient before(server->uri("disk"));
  NbdClient ahead(server->uri("disk+5"));
  NbdClient snapshot(server->uri("disk@1"));
  EXPECT_TRUE(refused(attempt("import", {"disk", image}), "2 clients are connected"));
  before.write(0, "mine");

  start_import({"disk", "--force"});
  EXPECT_NE(before.try_write(0, "late"), 0);
  EXPECT_NE(ahead.try_write(0, "late"), 0);
  NbdClient during(server->uri("disk"));
  EXPECT_EQ(nbd_is_read_only(during.handle()), 1);
  EXPECT_EQ(during.try_write(0, "late"), EPERM);
  EXPECT_TRUE(has_words(text("list"), "an import into it is running"));
  EXPECT_TRUE(refused(attempt("import", {"disk", image, "--force"}), "another import"));

  feed.reset();
  EXPECT_EQ(importer->wait().status, 0);
  EXPECT_NE(during.try_write(0, "late"), 0);
  EXPECT_EQ(snapshot.read(0, 4), zeroes(4));
  EXPECT_TRUE(same_bytes(NbdClient(server->uri("disk")).read_all(), data));
  write("disk", 0, "after");
}

TEST_P(ImportBesideClientsTest, ItsCleanUpSparesAnotherVolumeThatTookTheName) {
  start_import({"new"});
  text("remove", {"new", "--force"});
  text("create", {"new", "--size", "1M"});
  write("new", 0, "mine");
  EXPECT_NE(end_import(SIGTERM).status, 0);
  EXPECT_EQ(read("new", 0, 4), "mine");
}

class InterruptedExportTest : public ImageTest {
 protected:
  /// Sends the signal as soon as the export has opened its new file, unless it has ended by then.
  void interrupt_export(int signal) const {
    Process exporter({varve_program(), "export", store, "new", file, "--force"});
    const std::string descriptors = "/proc/" + std::to_string(exporter.pid()) + "/fd";
    for (bool is_writing = false; !is_writing && exporter.running();) {
      std::error_code error;
      for (std::filesystem::directory_iterator it(descriptors, error), end; it != end;
           it.increment(error)) {
        const std::string target = std::filesystem::read_symlink(*it, error);
        is_writing |= target.starts_with(scratch.path("out/")) && target != file;
      }
    }
    exporter.signal(signal);
    exporter.wait();
  }
  [[nodiscard]] std::string files() const { return shell("ls -A out").out; }

  std::string file = scratch.path("out/file");
};

TEST_F(InterruptedExportTest, NoShortFileGetsTheNameAndTheOldOneStays) {
  const std::string whole(64 * kMiB, 'e');
  const std::string old = "last night's backup";
  write_file(image, whole);
  text("import", {"new", image});
  std::filesystem::create_directory(scratch.path("out"));
  for (const int signal : {SIGTERM, SIGKILL}) {
    std::filesystem::remove(file);
    interrupt_export(signal);
    EXPECT_TRUE(files().empty() || read_file(file) == whole) << signal;
    write_file(file, old);
    interrupt_export(signal);
    EXPECT_TRUE(read_file(file) == old || read_file(file) == whole) << signal;
  }
  write_file(file, old);
  EXPECT_TRUE(
      refused(shell(R"(ulimit -f 512; varve export "$store" new out/file --force)"), "write"));
  EXPECT_EQ(files(), "file\n");
  EXPECT_EQ(read_file(file), old);
}

TEST_F(InterruptedExportTest, AReplacedFileKeepsItsModeAndTheLinkToIt) {
  text("import", {"new", image});
  const Outcome outcome = shell(R"(echo old >file; chmod 640 file; ln -s file link
      varve export "$store" new link --force >&2 && cmp file image && stat -c '%a %F' file link)");
  EXPECT_EQ(outcome.out, "640 regular file\n777 symbolic link\n") << outcome;
}

TEST_F(InterruptedExportTest, ASignalEndsAnExportThatWaitsForItsPipe) {
  text("import", {"new", image});
  const std::string path = scratch.path("pipe");
  ASSERT_EQ(::mkfifo(path.c_str(), 0600), 0);
  Process exporter({varve_program(), "export", store, "new", path});
  const test::Descriptor reader(::open(path.c_str(), O_RDONLY | O_CLOEXEC), path);
  char first = 0;
  ASSERT_EQ(::read(reader.get(), &first, 1), 1);
  exporter.signal(SIGTERM);
  EXPECT_TRUE(refused(exporter.wait(), "only a part of the image", 128 + SIGTERM));
}

TEST_F(ImageTest, AnExportDoesNotTakeAStoreForAnImage) {
  text("import", {"new", image});
  text("mirror attach", {scratch.path("mirror")});
  for (const std::string redirection : {"1<>store", ">>store", "1<>mirror"}) {
    EXPECT_TRUE(refused(shell("varve export store new - " + redirection), "a Varve store"));
  }
  EXPECT_TRUE(refused(shell("varve export store new mirror --force"), "name another image"));
  EXPECT_TRUE(refused(shell("cp store old; varve export store new old"), "holds a Varve store"));
  EXPECT_EQ(json("check").at("damage_found"), 0);
}

TEST_F(ImageTest, AnExportWarnsOfANameThatPromisesAnotherFormat) {
  const Outcome outcome = attempt("export", {"disk", scratch.path("x.QCOW2")});
  EXPECT_EQ(outcome.status, 0);
  EXPECT_TRUE(has_words(outcome.err, "a raw image will be written"));
  EXPECT_EQ(attempt("export", {"disk", scratch.path("x.img")}).err, "");
}

}  // namespace
}  // namespace varve::test
