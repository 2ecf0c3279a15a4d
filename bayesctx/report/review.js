// A word or phone is played through Web Audio, because an audio element cannot stop precisely enough.
let context, playing;

for (const audio of document.querySelectorAll("audio")) {
  const section = audio.closest("section");
  const [scroll, strip, cursor] = [".scroll", ".strip", ".cursor"].map((name) => section.querySelector(name));
  let decoded;

  const follow = () => {
    const x = (strip.offsetWidth * audio.currentTime) / audio.duration;
    cursor.style.left = `${x}px`;
    if (x < scroll.scrollLeft || x > scroll.scrollLeft + scroll.clientWidth) scroll.scrollLeft = x - 40;
    if (!audio.paused) requestAnimationFrame(follow);
  };
  audio.addEventListener("play", follow);
  audio.addEventListener("seeked", follow);

  strip.addEventListener("click", async ({ target }) => {
    if (!target.dataset.start) return;
    context ??= new AudioContext();
    decoded ??= context.decodeAudioData(Uint8Array.from(atob(audio.src.split(",")[1]), (c) => c.charCodeAt(0)).buffer);
    const buffer = await decoded;
    audio.pause();
    playing?.stop();
    playing = new AudioBufferSourceNode(context, { buffer });
    playing.connect(context.destination);
    playing.start(0, target.dataset.start, target.dataset.end - target.dataset.start);
  });

  const doubtful = section.querySelector(".words .doubtful");
  if (doubtful) scroll.scrollLeft = doubtful.offsetLeft - scroll.clientWidth / 2;
}
